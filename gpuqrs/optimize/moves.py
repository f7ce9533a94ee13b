"""What population optimisers do in a step, as kernels over every individual of every run.

A draw is a hash of (run key, step, individual, draw number), so no run depends on which others it is with.
"""

import enum
import math
from collections.abc import Sequence
from typing import NamedTuple

from gpuqrs.backends.random import mix, uniform
from gpuqrs.kernels import (
    Float64Array,
    Float64Matrix,
    Int32Array,
    Int64Array,
    UInt64,
    UInt64Array,
    device_function,
    kernel,
)
from gpuqrs.kernels.library import searchsorted_float, sin_of_turns

_SCALAR_DRAWS = 8  # draws from this number on belong to the dimensions
_REPLACES = -1  # as a trial's rival: it takes its own individual's place, whatever it costs


class Move(enum.IntEnum):
    """One pass over a population, which costs one evaluation per individual."""

    SCATTER = 0
    FORAGE = 1
    SOMERSAULT = 2
    EMPLOY = 3
    ONLOOK = 4
    POLLINATE = 5
    EVOLVE = 6
    SWARM = 7


# Kernels take plain numbers.
_SCATTER, _FORAGE, _SOMERSAULT, _EMPLOY, _ONLOOK, _POLLINATE, _EVOLVE, _SWARM = map(int, Move)


class Settings(NamedTuple):
    """Each move reads its own."""

    somersault: float = 0.0
    limit: float = 0.0  # failed trials after which a bee abandons its source
    switch: float = 0.0  # the chance of a Lévy flight
    flight_scale: float = 0.0
    levy_exponent: float = 0.0
    levy_sigma: float = 0.0
    weight: float = 0.0  # of a difference vector
    crossover: float = 0.0
    inertia: float = 0.0
    cognitive: float = 0.0
    social: float = 0.0
    greedy: float = 1.0  # 0 keeps every move, and not only those that improve


class Swarm(NamedTuple):
    """Individual i of run r is row r * population + i. Its trial competes with the individual `rival`.

    The present step is clock[0] plus a kernel's `phase`, so that a recorded cycle of launches can be replayed.
    """

    population: int
    steps: int
    clock: Int64Array
    keys: UInt64Array
    lower: Float64Array
    upper: Float64Array
    x: Float64Matrix
    cost: Float64Array
    trial: Float64Matrix
    tried: Float64Array
    velocity: Float64Matrix
    rival: Int32Array
    stalls: Int32Array
    wheel: Float64Array
    best: Float64Matrix
    curve: Float64Matrix


@device_function
def _other(key: UInt64, draw: int, own: int, population: int) -> int:
    other = own + 1 + int(uniform(key, draw) * (population - 1))
    return other if other < population else other - population


@device_function
def _anywhere(swarm: Swarm, d: int, share: float) -> float:
    return swarm.lower[d] + share * (swarm.upper[d] - swarm.lower[d])


@device_function
def _cyclone(swarm: Swarm, key: UInt64, progress: float, row: int, is_first: bool, best: Float64Array) -> None:
    """Eqs. 12 to 15 of Nayak et al. (2020)."""
    x, r1, explores = swarm.x[row], uniform(key, 1), progress < uniform(key, 2)
    beta = 2 * math.exp(r1 * (1 - progress)) * sin_of_turns(r1)
    for d in range(x.size):
        centre = _anywhere(swarm, d, uniform(key, _SCALAR_DRAWS + x.size + d)) if explores else best[d]
        ahead = centre if is_first else swarm.x[row - 1, d]
        swarm.trial[row, d] = centre + uniform(key, _SCALAR_DRAWS + d) * (ahead - x[d]) + beta * (centre - x[d])


@device_function
def _chain(key: UInt64, x: Float64Array, ahead: Float64Array, best: Float64Array, trial: Float64Array) -> None:
    """Eqs. 16 and 17."""
    for d in range(x.size):
        r = uniform(key, _SCALAR_DRAWS + d)
        alpha = 2 * r * math.sqrt(-math.log(r))
        trial[d] = x[d] + r * (ahead[d] - x[d]) + alpha * (best[d] - x[d])


@device_function
def _somersault(key: UInt64, factor: float, x: Float64Array, best: Float64Array, trial: Float64Array) -> None:
    """Eq. 18."""
    r2, r3 = uniform(key, 0), uniform(key, 1)
    for d in range(x.size):
        trial[d] = x[d] + factor * (r2 * best[d] - r3 * x[d])


@device_function
def _fly(key: UInt64, settings: Settings, x: Float64Array, best: Float64Array, trial: Float64Array) -> None:
    """A Lévy flight: Mantegna's ratio of two normal numbers, which Box and Muller's transform gives as a pair."""
    for d in range(x.size):
        radius = math.sqrt(-2 * math.log(uniform(key, _SCALAR_DRAWS + 2 * d)))
        angle = uniform(key, _SCALAR_DRAWS + 2 * d + 1)
        sine = sin_of_turns(angle)
        cosine = math.sqrt(1 - sine * sine) * (-1 if 0.25 < angle < 0.75 else 1)
        flight = (
            settings.levy_sigma * radius * cosine * math.exp(-math.log(abs(radius * sine)) / settings.levy_exponent)
        )
        trial[d] = x[d] + settings.flight_scale * flight * (best[d] - x[d])


@device_function
def _pollinate_nearby(swarm: Swarm, key: UInt64, first: int, row: int) -> None:
    j = int(uniform(key, 1) * swarm.population)
    one, other, share = swarm.x[first + j], swarm.x[first + _other(key, 2, j, swarm.population)], uniform(key, 3)
    for d in range(one.size):
        swarm.trial[row, d] = swarm.x[row, d] + share * (one[d] - other[d])


@device_function
def _evolve(swarm: Swarm, key: UInt64, settings: Settings, first: int, row: int) -> None:
    """Storn and Price's rand/1/bin, from three others that all differ."""
    own, x, trial = row - first, swarm.x[row], swarm.trial[row]
    base = plus = minus = _other(key, 0, own, swarm.population)
    draw = _SCALAR_DRAWS + x.size
    while plus == base or minus == base or minus == plus:  # noqa: SIM109
        plus, minus = _other(key, draw, own, swarm.population), _other(key, draw + 1, own, swarm.population)
        draw += 2
    a, b, c, forced = (
        swarm.x[first + base],
        swarm.x[first + plus],
        swarm.x[first + minus],
        int(uniform(key, 1) * x.size),
    )
    for d in range(x.size):
        crosses = d == forced or uniform(key, _SCALAR_DRAWS + d) < settings.crossover
        trial[d] = a[d] + settings.weight * (b[d] - c[d]) if crosses else x[d]
        if not swarm.lower[d] <= trial[d] <= swarm.upper[d]:
            trial[d] = _anywhere(swarm, d, uniform(key, draw + d))


@device_function
def _fly_with_swarm(swarm: Swarm, key: UInt64, settings: Settings, row: int, best: Float64Array) -> None:
    """A particle is at its last trial, and `x` is the best that it has met."""
    position, own_best, velocity = swarm.trial[row], swarm.x[row], swarm.velocity[row]
    for d in range(position.size):
        own_pull = settings.cognitive * uniform(key, _SCALAR_DRAWS + 2 * d) * (own_best[d] - position[d])
        swarm_pull = settings.social * uniform(key, _SCALAR_DRAWS + 2 * d + 1) * (best[d] - position[d])
        velocity[d] = settings.inertia * velocity[d] + own_pull + swarm_pull
        position[d] += velocity[d]


@device_function
def _spin(wheel: Float64Array, share: float) -> int:
    return min(searchsorted_float(wheel, share * wheel[wheel.size - 1]), wheel.size - 1)


@device_function
def _visit(swarm: Swarm, key: UInt64, first: int, source: int, trial: Float64Array) -> None:
    """A bee changes one coordinate of a source."""
    x, partner = swarm.x[first + source], swarm.x[first + _other(key, 2, source, swarm.population)]
    for d in range(x.size):
        trial[d] = x[d]
    changed = int(uniform(key, 1) * x.size)
    trial[changed] += (2 * uniform(key, 3) - 1) * (x[changed] - partner[changed])


@kernel
def weigh_sources(run: int, swarm: Swarm) -> None:
    """For onlookers: the running total of Karaboga and Basturk's fitness."""
    total = 0.0
    for row in range(run * swarm.population, (run + 1) * swarm.population):
        total += 1 / (1 + swarm.cost[row]) if swarm.cost[row] >= 0 else 1 - swarm.cost[row]
        swarm.wheel[row] = total


@kernel
def propose(row: int, swarm: Swarm, table: Sequence[Settings], move: int, phase: int) -> None:
    run, step, settings = row // swarm.population, swarm.clock[0] + phase, table[0]
    first = run * swarm.population
    x, trial, best, rival = swarm.x[row], swarm.trial[row], swarm.best[run], row - first
    key = mix(mix(swarm.keys[run], step), row - first)
    if move == _SCATTER or (move == _EMPLOY and swarm.stalls[row] > settings.limit):  # eq. 11, or a scout bee
        rival = _REPLACES
        for d in range(x.size):
            trial[d] = _anywhere(swarm, d, uniform(key, _SCALAR_DRAWS + d))
    elif move == _FORAGE and uniform(key, 0) < 0.5:
        _cyclone(swarm, key, step / swarm.steps, row, row == first, best)
    elif move == _FORAGE:
        _chain(key, x, best if row == first else swarm.x[row - 1], best, trial)
    elif move == _EVOLVE:
        _evolve(swarm, key, settings, first, row)
    elif move == _SWARM:
        _fly_with_swarm(swarm, key, settings, row, best)
    elif move == _SOMERSAULT:
        _somersault(key, settings.somersault, x, best, trial)
    elif move == _POLLINATE and uniform(key, 0) < settings.switch:
        _fly(key, settings, x, best, trial)
    elif move == _POLLINATE:
        _pollinate_nearby(swarm, key, first, row)
    else:
        if move == _ONLOOK and swarm.wheel[first + swarm.population - 1] > 0:
            rival = _spin(swarm.wheel[first : first + swarm.population], uniform(key, 0))
        _visit(swarm, key, first, rival, trial)
    swarm.rival[row] = rival
    for d in range(x.size):
        trial[d] = min(max(trial[d], swarm.lower[d]), swarm.upper[d])


@device_function
def _cost_tried(swarm: Swarm, row: int) -> float:
    return math.inf if math.isnan(swarm.tried[row]) else swarm.tried[row]


@device_function
def _copy(source: Float64Array, target: Float64Array) -> None:
    for d in range(source.size):
        target[d] = source[d]


@device_function
def _compete(swarm: Swarm, first: int, row: int, is_greedy: bool) -> None:
    replaces = swarm.rival[row] == _REPLACES
    holder = row if replaces else first + swarm.rival[row]
    if replaces or not is_greedy or _cost_tried(swarm, row) < swarm.cost[holder]:
        swarm.cost[holder], swarm.stalls[holder] = _cost_tried(swarm, row), 0
        _copy(swarm.trial[row], swarm.x[holder])
    else:
        swarm.stalls[holder] += 1


@device_function
def _keep_best(swarm: Swarm, run: int, step: int) -> None:
    first = run * swarm.population
    record, winner = swarm.curve[run, step - 1] if step > 0 else math.inf, -1 if step > 0 else first
    for row in range(first, first + swarm.population):
        if _cost_tried(swarm, row) < record:
            record, winner = _cost_tried(swarm, row), row
    swarm.curve[run, step] = record
    if winner >= 0:
        _copy(swarm.trial[winner], swarm.best[run])


@kernel
def select(row: int, swarm: Swarm, table: Sequence[Settings], move: int, phase: int) -> None:
    """A run's first thread also keeps its best. It takes all the onlookers too, since several may meet one source."""
    run = row // swarm.population
    first = run * swarm.population
    if move != _ONLOOK or row == first:
        for own in range(row, row + (swarm.population if move == _ONLOOK else 1)):
            _compete(swarm, first, own, table[0].greedy > 0)
    if row == first:
        _keep_best(swarm, run, swarm.clock[0] + phase)


@kernel
def advance(_: int, clock: Int64Array, steps: int) -> None:
    clock[0] += steps
