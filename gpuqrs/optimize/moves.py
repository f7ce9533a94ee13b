"""Propose and select the moves of population optimisers, as kernels over every individual of every run.

A random number is a hash of (run key, step, individual, draw number), so no run depends on which others share its
launch. Equation numbers are those of Nayak et al. (2020). In every function, `row` is an individual's row in `Swarm`,
and `first_row` is the row of its run's first individual.

A *step* is one pass over the population, in which each individual proposes a position, its *trial*. A *cycle* is a step
for each of an optimiser's moves, and `phase` is a step's place in its cycle.
"""

import enum
import math
from collections.abc import Sequence
from typing import NamedTuple

from gpuqrs.backends.random import hash_counter, uniform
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

_SCALAR_DRAWS = 8  # draw numbers below this are used once for an individual, and the rest once for each dimension
_ALWAYS_REPLACE = -1  # in `Swarm.target`: the trial replaces its own individual, whatever it costs


class Move(enum.IntEnum):
    """Name the kinds of pass over a population. Each pass costs one evaluation per individual."""

    SCATTER = 0  # uniform random initialisation
    FORAGE = 1  # manta-ray foraging (MRFO): chain or cyclone
    SOMERSAULT = 2  # MRFO: somersault
    EMPLOY = 3  # artificial bee colony (ABC): employed bees and scouts
    ONLOOK = 4  # ABC: onlooker bees
    POLLINATE = 5  # flower pollination (FPA): global or local
    EVOLVE = 6  # differential evolution (DE)
    SWARM = 7  # particle swarm (PSO)


# Kernels cannot use an enumeration, so they compare with these integers.
_SCATTER, _FORAGE, _SOMERSAULT, _EMPLOY, _ONLOOK, _POLLINATE, _EVOLVE, _SWARM = map(int, Move)


class Settings(NamedTuple):
    """Hold the settings of every built-in optimiser. Each move reads only those that apply to it."""

    somersault: float = 0.0  # MRFO: the somersault factor
    limit: float = 0.0  # ABC: failed trials after which a bee abandons its food source
    switch: float = 0.0  # FPA: the probability of a Lévy flight
    flight_scale: float = 0.0  # FPA: the factor on a flight's length
    levy_exponent: float = 0.0  # FPA: the exponent of the Lévy distribution
    levy_sigma: float = 0.0  # FPA: the standard deviation of the numerator in Mantegna's ratio
    weight: float = 0.0  # DE: the factor on the difference vector
    crossover: float = 0.0  # DE: the probability that a coordinate comes from the mutant
    inertia: float = 0.0  # PSO: the fraction of its velocity that a particle keeps
    cognitive: float = 0.0  # PSO: the pull towards the particle's best position
    social: float = 0.0  # PSO: the pull towards the run's best position
    greedy: float = 1.0  # 0 keeps every move, and not only those that improve


class Swarm(NamedTuple):
    """Hold the populations of all runs on a backend. Individual i of run r is row r * population + i.

    The present step is clock[0] plus a kernel's `phase`, so that a recorded cycle of launches can be replayed.
    """

    population: int
    steps: int
    clock: Int64Array
    keys: UInt64Array  # each run's random key
    lower: Float64Array  # each dimension's lower bound
    upper: Float64Array  # each dimension's upper bound
    x: Float64Matrix  # each individual's position
    cost: Float64Array  # the cost of that position
    trial: Float64Matrix  # the position that each individual proposes
    trial_cost: Float64Array
    velocity: Float64Matrix  # has no columns except in PSO
    target: Int32Array  # the individual, numbered within its run, that each trial competes with
    failed_trials: Int32Array  # since each individual last moved
    cumulative_fitness: Float64Array  # each run's roulette wheel, for onlooker bees
    best: Float64Matrix  # each run's best position so far
    curve: Float64Matrix  # each run's best cost after each step


@device_function
def _draw_other(key: UInt64, draw: int, excluded: int, population: int) -> int:
    """Draw the number of a random individual other than `excluded`, counted within the run."""
    other = excluded + 1 + int(uniform(key, draw) * (population - 1))
    return other if other < population else other - population


@device_function
def _within_bounds(swarm: Swarm, d: int, fraction: float) -> float:
    """Return the coordinate that lies `fraction` of the way from the lower to the upper bound of dimension `d`."""
    return swarm.lower[d] + fraction * (swarm.upper[d] - swarm.lower[d])


@device_function
def _propose_cyclone(swarm: Swarm, key: UInt64, progress: float, row: int, is_first: bool, best: Float64Array) -> None:
    """Propose a cyclone foraging move of MRFO (eqs. 12 to 15).

    The ray spirals round a random point or the best position. The latter grows likelier as `progress` goes from 0 to 1.
    """
    x, r1, explores = swarm.x[row], uniform(key, 1), progress < uniform(key, 2)
    beta = 2 * math.exp(r1 * (1 - progress)) * sin_of_turns(r1)
    for d in range(x.size):
        centre = _within_bounds(swarm, d, uniform(key, _SCALAR_DRAWS + x.size + d)) if explores else best[d]
        ahead = centre if is_first else swarm.x[row - 1, d]
        swarm.trial[row, d] = centre + uniform(key, _SCALAR_DRAWS + d) * (ahead - x[d]) + beta * (centre - x[d])


@device_function
def _propose_chain(key: UInt64, x: Float64Array, ahead: Float64Array, best: Float64Array, trial: Float64Array) -> None:
    """Propose a chain foraging move of MRFO, towards the ray ahead and the best position (eqs. 16 and 17)."""
    for d in range(x.size):
        r = uniform(key, _SCALAR_DRAWS + d)
        alpha = 2 * r * math.sqrt(-math.log(r))
        trial[d] = x[d] + r * (ahead[d] - x[d]) + alpha * (best[d] - x[d])


@device_function
def _propose_somersault(key: UInt64, factor: float, x: Float64Array, best: Float64Array, trial: Float64Array) -> None:
    """Propose a somersault move of MRFO, which pivots about the best position (eq. 18)."""
    r2, r3 = uniform(key, 0), uniform(key, 1)
    for d in range(x.size):
        trial[d] = x[d] + factor * (r2 * best[d] - r3 * x[d])


@device_function
def _propose_levy_flight(
    key: UInt64, settings: Settings, x: Float64Array, best: Float64Array, trial: Float64Array
) -> None:
    """Propose a global pollination move of FPA: a Lévy flight along the line to the best position.

    The flight's length is Mantegna's ratio of two normal numbers, which the Box-Muller transform gives as a pair.
    """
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
def _propose_local_pollination(swarm: Swarm, key: UInt64, first_row: int, row: int) -> None:
    """Propose a local pollination move of FPA: a random fraction of the difference between two individuals."""
    j = int(uniform(key, 1) * swarm.population)
    one, other, fraction = (
        swarm.x[first_row + j],
        swarm.x[first_row + _draw_other(key, 2, j, swarm.population)],
        uniform(key, 3),
    )
    for d in range(one.size):
        swarm.trial[row, d] = swarm.x[row, d] + fraction * (one[d] - other[d])


@device_function
def _propose_differential(swarm: Swarm, key: UInt64, settings: Settings, first_row: int, row: int) -> None:
    """Propose a move of differential evolution: Storn and Price's rand/1/bin, from three distinct other individuals.

    A coordinate that leaves the bounds is drawn anew.
    """
    individual, x, trial = row - first_row, swarm.x[row], swarm.trial[row]
    base = plus = minus = _draw_other(key, 0, individual, swarm.population)
    draw = _SCALAR_DRAWS + x.size
    while plus == base or minus == base or minus == plus:  # noqa: SIM109
        plus, minus = (
            _draw_other(key, draw, individual, swarm.population),
            _draw_other(key, draw + 1, individual, swarm.population),
        )
        draw += 2
    x_base, x_plus, x_minus, forced_dimension = (
        swarm.x[first_row + base],
        swarm.x[first_row + plus],
        swarm.x[first_row + minus],
        int(uniform(key, 1) * x.size),
    )
    for d in range(x.size):
        crosses = d == forced_dimension or uniform(key, _SCALAR_DRAWS + d) < settings.crossover
        trial[d] = x_base[d] + settings.weight * (x_plus[d] - x_minus[d]) if crosses else x[d]
        if not swarm.lower[d] <= trial[d] <= swarm.upper[d]:
            trial[d] = _within_bounds(swarm, d, uniform(key, draw + d))


@device_function
def _propose_particle(swarm: Swarm, key: UInt64, settings: Settings, row: int, best: Float64Array) -> None:
    """Update a particle's velocity and position, as particle swarm optimisation does.

    The particle's position is its last trial, and its row of `swarm.x` is the best position that it has visited.
    """
    position, personal_best, velocity = swarm.trial[row], swarm.x[row], swarm.velocity[row]
    for d in range(position.size):
        cognitive_pull = settings.cognitive * uniform(key, _SCALAR_DRAWS + 2 * d) * (personal_best[d] - position[d])
        social_pull = settings.social * uniform(key, _SCALAR_DRAWS + 2 * d + 1) * (best[d] - position[d])
        velocity[d] = settings.inertia * velocity[d] + cognitive_pull + social_pull
        position[d] += velocity[d]


@device_function
def _roulette_select(cumulative_fitness: Float64Array, fraction: float) -> int:
    """Choose an individual in proportion to its fitness, given a uniform random `fraction` from 0 to 1."""
    return min(
        searchsorted_float(cumulative_fitness, fraction * cumulative_fitness[cumulative_fitness.size - 1]),
        cumulative_fitness.size - 1,
    )


@device_function
def _propose_bee(swarm: Swarm, key: UInt64, first_row: int, source: int, trial: Float64Array) -> None:
    """Propose a bee's move: change one random coordinate of a food source, relative to another source.

    A *food source* is the position of an individual, and `source` is its number within the run.
    """
    x, partner = swarm.x[first_row + source], swarm.x[first_row + _draw_other(key, 2, source, swarm.population)]
    for d in range(x.size):
        trial[d] = x[d]
    changed = int(uniform(key, 1) * x.size)
    trial[changed] += (2 * uniform(key, 3) - 1) * (x[changed] - partner[changed])


@kernel
def accumulate_fitness(run: int, swarm: Swarm) -> None:
    """Build the onlooker bees' roulette wheel, the running total of Karaboga and Basturk's fitness.

    One thread handles one run.
    """
    total = 0.0
    for row in range(run * swarm.population, (run + 1) * swarm.population):
        total += 1 / (1 + swarm.cost[row]) if swarm.cost[row] >= 0 else 1 - swarm.cost[row]
        swarm.cumulative_fitness[row] = total


@kernel
def propose(row: int, swarm: Swarm, settings_table: Sequence[Settings], move: int, phase: int) -> None:
    """Write each individual's trial position, clipped to the bounds, and the individual that it competes with.

    One thread handles one individual. `phase` is the move's place in the cycle, and `settings_table` has a single row.
    """
    run, step, settings = row // swarm.population, swarm.clock[0] + phase, settings_table[0]
    first_row = run * swarm.population
    x, trial, best, target = swarm.x[row], swarm.trial[row], swarm.best[run], row - first_row
    key = hash_counter(hash_counter(swarm.keys[run], step), row - first_row)
    if move == _SCATTER or (move == _EMPLOY and swarm.failed_trials[row] > settings.limit):  # eq. 11, or a scout bee
        target = _ALWAYS_REPLACE
        for d in range(x.size):
            trial[d] = _within_bounds(swarm, d, uniform(key, _SCALAR_DRAWS + d))
    elif move == _FORAGE and uniform(key, 0) < 0.5:
        _propose_cyclone(swarm, key, step / swarm.steps, row, row == first_row, best)
    elif move == _FORAGE:
        _propose_chain(key, x, best if row == first_row else swarm.x[row - 1], best, trial)
    elif move == _EVOLVE:
        _propose_differential(swarm, key, settings, first_row, row)
    elif move == _SWARM:
        _propose_particle(swarm, key, settings, row, best)
    elif move == _SOMERSAULT:
        _propose_somersault(key, settings.somersault, x, best, trial)
    elif move == _POLLINATE and uniform(key, 0) < settings.switch:
        _propose_levy_flight(key, settings, x, best, trial)
    elif move == _POLLINATE:
        _propose_local_pollination(swarm, key, first_row, row)
    else:
        if move == _ONLOOK and swarm.cumulative_fitness[first_row + swarm.population - 1] > 0:
            target = _roulette_select(
                swarm.cumulative_fitness[first_row : first_row + swarm.population], uniform(key, 0)
            )
        _propose_bee(swarm, key, first_row, target, trial)
    swarm.target[row] = target
    for d in range(x.size):
        trial[d] = min(max(trial[d], swarm.lower[d]), swarm.upper[d])


@device_function
def _trial_cost(swarm: Swarm, row: int) -> float:
    """Return the cost of an individual's trial, counting NaN as infinite."""
    return math.inf if math.isnan(swarm.trial_cost[row]) else swarm.trial_cost[row]


@device_function
def _copy(source: Float64Array, target: Float64Array) -> None:
    """Copy one position into another."""
    for d in range(source.size):
        target[d] = source[d]


@device_function
def _accept_or_reject(swarm: Swarm, first_row: int, row: int, is_greedy: bool) -> None:
    """Let a trial replace its target if it costs less or selection is not greedy, or else count a failed trial.

    The *target* is the individual that `swarm.target` names. A trial marked `_ALWAYS_REPLACE` replaces its own
    individual, whatever it costs.
    """
    replaces = swarm.target[row] == _ALWAYS_REPLACE
    target_row = row if replaces else first_row + swarm.target[row]
    if replaces or not is_greedy or _trial_cost(swarm, row) < swarm.cost[target_row]:
        swarm.cost[target_row], swarm.failed_trials[target_row] = _trial_cost(swarm, row), 0
        _copy(swarm.trial[row], swarm.x[target_row])
    else:
        swarm.failed_trials[target_row] += 1


@device_function
def _update_best(swarm: Swarm, run: int, step: int) -> None:
    """Update a run's best position from this step's trials, and write its best cost into the convergence curve."""
    first_row = run * swarm.population
    best_cost, best_row = swarm.curve[run, step - 1] if step > 0 else math.inf, -1 if step > 0 else first_row
    for row in range(first_row, first_row + swarm.population):
        if _trial_cost(swarm, row) < best_cost:
            best_cost, best_row = _trial_cost(swarm, row), row
    swarm.curve[run, step] = best_cost
    if best_row >= 0:
        _copy(swarm.trial[best_row], swarm.best[run])


@kernel
def select(row: int, swarm: Swarm, settings_table: Sequence[Settings], move: int, phase: int) -> None:
    """Accept or reject each trial, and update each run's best position.

    One thread handles one individual, and a run's first thread also updates the run's best. That thread handles all of
    the run's onlooker bees too, since several of them may compete for one food source.
    """
    run = row // swarm.population
    first_row = run * swarm.population
    if move != _ONLOOK or row == first_row:
        for trial_row in range(row, row + (swarm.population if move == _ONLOOK else 1)):
            _accept_or_reject(swarm, first_row, trial_row, settings_table[0].greedy > 0)
    if row == first_row:
        _update_best(swarm, run, swarm.clock[0] + phase)


@kernel
def advance_clock(_: int, clock: Int64Array, steps: int) -> None:
    """Add a finished cycle's steps to the step counter. It runs as a single thread."""
    clock[0] += steps
