"""Population optimisers on the CPU. `kernels/swarm.cu` makes the same moves from the same random numbers.

A draw is a hash of (run key, step, individual, draw number), so no run depends on which others it is with.
"""

import functools
import math

import numpy as np

from gpuqrs.backends.base import LANES, CosineFit, Move, Objective, Search
from gpuqrs.backends.cpu.simd import broadcast, count_bits, greater, largest, load, magnitude, maximum, splat, total
from gpuqrs.backends.jit import jit

_GOLDEN = np.uint64(0x9E3779B97F4A7C15)
_SCALAR_DRAWS = 8  # draws from this number on belong to the dimensions


@jit
def _mix(key: np.uint64, counter: int) -> np.uint64:
    z = key + np.uint64(counter + 1) * _GOLDEN  # SplitMix64
    z = (z ^ (z >> np.uint64(30))) * np.uint64(0xBF58476D1CE4E5B9)
    z = (z ^ (z >> np.uint64(27))) * np.uint64(0x94D049BB133111EB)
    return z ^ (z >> np.uint64(31))


@jit
def _uniform(key: np.uint64, draw: int) -> float:
    """A number strictly between 0 and 1."""
    return (np.int64(_mix(key, draw) >> np.uint64(12)) + 0.5) * 2.0**-52


@jit
def _other(key: np.uint64, draw: int, own: int, population: int) -> int:
    return (own + 1 + int(_uniform(key, draw) * (population - 1))) % population


@jit
def _levy(key: np.uint64, draw: int, exponent: float, sigma: float) -> float:
    """Mantegna's ratio of two normal numbers, which Box and Muller's transform gives as a pair."""
    radius, angle = math.sqrt(-2 * math.log(_uniform(key, draw))), 2 * math.pi * _uniform(key, draw + 1)
    return sigma * radius * math.cos(angle) / abs(radius * math.sin(angle)) ** (1 / exponent)


@jit
def _roulette(cost: np.ndarray) -> np.ndarray:
    """Running total of Karaboga and Basturk's fitness."""
    return np.cumsum(np.where(cost >= 0, 1 / (1 + cost), 1 - cost))


@jit
def _propose(
    move: int,
    settings: tuple[float, ...],
    step: int,
    steps: int,
    run_key: np.uint64,
    bounds: np.ndarray,
    x: np.ndarray,
    cost: np.ndarray,
    stalls: np.ndarray,
    best: np.ndarray,
    trial: np.ndarray,
    rival: np.ndarray,
) -> None:
    """Fill `trial` for one run. Trial i competes with individual `rival[i]`, or replaces i where that is -1."""
    population, dimensions = x.shape
    progress, step_key = step / steps, _mix(run_key, step)
    wheel = _roulette(cost) if move == Move.ONLOOK else cost
    for i in range(population):
        key = _mix(step_key, i)
        rival[i] = i
        if step == 0 or (move == Move.EMPLOY and stalls[i] > settings[0]):  # eq. 11, or a scout bee
            rival[i] = -1
            for d in range(dimensions):
                trial[i, d] = bounds[0, d] + _uniform(key, _SCALAR_DRAWS + d) * (bounds[1, d] - bounds[0, d])
        elif move == Move.FORAGE and _uniform(key, 0) < 0.5:  # cyclone, eqs. 12-15
            r1, explore = _uniform(key, 1), progress < _uniform(key, 2)
            beta = 2 * math.exp(r1 * (1 - progress)) * math.sin(2 * math.pi * r1)
            for d in range(dimensions):
                centre = best[d]
                if explore:
                    place = _uniform(key, _SCALAR_DRAWS + dimensions + d)
                    centre = bounds[0, d] + place * (bounds[1, d] - bounds[0, d])
                ahead = x[i - 1, d] if i else centre
                r = _uniform(key, _SCALAR_DRAWS + d)
                trial[i, d] = centre + r * (ahead - x[i, d]) + beta * (centre - x[i, d])
        elif move == Move.FORAGE:  # chain, eqs. 16 and 17
            for d in range(dimensions):
                r = _uniform(key, _SCALAR_DRAWS + d)
                alpha = 2 * r * math.sqrt(-math.log(r))
                ahead = x[i - 1, d] if i else best[d]
                trial[i, d] = x[i, d] + r * (ahead - x[i, d]) + alpha * (best[d] - x[i, d])
        elif move == Move.SOMERSAULT:  # eq. 18
            r2, r3 = _uniform(key, 0), _uniform(key, 1)
            for d in range(dimensions):
                trial[i, d] = x[i, d] + settings[0] * (r2 * best[d] - r3 * x[i, d])
        elif move == Move.POLLINATE and _uniform(key, 0) < settings[0]:
            for d in range(dimensions):
                flight = _levy(key, _SCALAR_DRAWS + 2 * d, settings[2], settings[3])
                trial[i, d] = x[i, d] + settings[1] * flight * (best[d] - x[i, d])
        elif move == Move.POLLINATE:
            j = int(_uniform(key, 1) * population)
            k, share = _other(key, 2, j, population), _uniform(key, 3)
            for d in range(dimensions):
                trial[i, d] = x[i, d] + share * (x[j, d] - x[k, d])
        else:  # a bee changes one coordinate of its own source, or of one drawn by fitness
            source = i
            if move == Move.ONLOOK and wheel[-1] > 0:
                source = min(np.searchsorted(wheel, _uniform(key, 0) * wheel[-1]), population - 1)
            rival[i] = source
            for d in range(dimensions):
                trial[i, d] = x[source, d]
            d, partner = int(_uniform(key, 1) * dimensions), _other(key, 2, source, population)
            trial[i, d] += (2 * _uniform(key, 3) - 1) * (x[source, d] - x[partner, d])
        for d in range(dimensions):
            trial[i, d] = min(max(trial[i, d], bounds[0, d]), bounds[1, d])


@jit
def _propose_all(
    move: int,
    settings: tuple[float, ...],
    step: int,
    steps: int,
    keys: np.ndarray,
    bounds: np.ndarray,
    state: tuple[np.ndarray, ...],
) -> None:
    x, cost, stalls, best, trial, rival = state
    for r in range(keys.size):
        _propose(move, settings, step, steps, keys[r], bounds, x[r], cost[r], stalls[r], best[r], trial[r], rival[r])


@jit
def _select(greedy: bool, step: int, state: tuple[np.ndarray, ...], tried: np.ndarray, curve: np.ndarray) -> None:
    x, cost, stalls, best, trial, rival = state
    runs, population, dimensions = x.shape
    for r in range(runs):
        record, winner = (curve[r, step - 1], -1) if step else (np.inf, 0)
        for i in range(population):
            new = np.inf if np.isnan(tried[r, i]) else tried[r, i]
            j = i if rival[r, i] < 0 else rival[r, i]
            if rival[r, i] < 0 or not greedy or new < cost[r, j]:
                cost[r, j], stalls[r, j] = new, 0
                for d in range(dimensions):
                    x[r, j, d] = trial[r, i, d]
            else:
                stalls[r, j] += 1
            if new < record:
                record, winner = new, i
        curve[r, step] = record
        if winner >= 0:
            for d in range(dimensions):
                best[r, d] = trial[r, winner, d]


@jit
def _cosine_fit(x: np.ndarray, basis: np.ndarray, target: np.ndarray, weight: float) -> np.ndarray:
    # cos(n (π - ω)) = (-1)^n cos(n ω), so the sums over even and odd n on half the grid give all of it.
    dimensions, half = basis.shape
    cost, h, zero = np.empty(x.shape[0]), np.zeros(dimensions, np.float32), splat(0)
    for i in range(x.shape[0]):
        for d in range(x.shape[1]):
            h[d] = x[i, d]
        worst, squares, negative = zero, zero, 0
        for k in range(0, half, 4 * LANES):
            e0 = e1 = e2 = e3 = o0 = o1 = o2 = o3 = zero
            for d in range(0, dimensions, 2):
                even, odd, at = broadcast(h, d), broadcast(h, d + 1), d * half + k
                e0, e1 = e0 + even * load(basis, at), e1 + even * load(basis, at + 8)
                e2, e3 = e2 + even * load(basis, at + 16), e3 + even * load(basis, at + 24)
                at += half
                o0, o1 = o0 + odd * load(basis, at), o1 + odd * load(basis, at + 8)
                o2, o3 = o2 + odd * load(basis, at + 16), o3 + odd * load(basis, at + 24)
            for lane, (even, odd) in enumerate(((e0, o0), (e1, o1), (e2, o2), (e3, o3))):
                low, high = even + odd, even - odd
                a = magnitude(low) - load(target, k + LANES * lane)
                b = magnitude(high) - load(target, half + k + LANES * lane)
                worst = maximum(worst, maximum(magnitude(a), magnitude(b)))
                squares = squares + (a * a + b * b)
                negative += count_bits(greater(zero, low) << LANES | greater(zero, high))
        cost[i] = weight * largest(worst) + (1 - weight) * total(squares) + weight * math.pi * negative
    return cost


def _fit_cost(basis: np.ndarray, target: np.ndarray, weight: float, x: np.ndarray) -> np.ndarray:
    return _cosine_fit(x.reshape(-1, x.shape[2]), basis, target, weight).reshape(x.shape[:2])


def as_function(fit: CosineFit) -> functools.partial[np.ndarray]:
    """The batched cost, with the grid folded about π/2 and an even number of terms."""
    half = fit.target.size // 2
    basis = np.pad(fit.basis[:, :half], ((0, len(fit.basis) % 2), (0, 0))).astype(np.float32)
    target = np.concatenate([fit.target[:half], fit.target[: half - 1 : -1]], dtype=np.float32)
    return functools.partial(_fit_cost, basis, target, fit.weight)


def run(search: Search, objective: Objective) -> tuple[np.ndarray, np.ndarray]:
    evaluate = as_function(objective) if isinstance(objective, CosineFit) else objective
    moves, settings, greedy = search.strategy
    runs, dimensions = search.keys.size, search.lower.size
    shape, bounds = (runs, search.population), np.stack([search.lower, search.upper])
    best, trial = np.zeros((runs, dimensions)), np.zeros((*shape, dimensions))
    stalls, rival = np.zeros(shape, np.int32), np.zeros(shape, np.int32)
    state = (np.zeros_like(trial), np.zeros(shape), stalls, best, trial, rival)
    curve, shown = np.empty((runs, search.steps)), trial.view()
    shown.flags.writeable = False
    for step in range(search.steps):
        move = int(moves[(step - 1) % len(moves)])
        _propose_all(move, settings, step, search.steps, search.keys, bounds, state)
        _select(greedy, step, state, np.array(evaluate(shown), np.float64, order="C"), curve)
    return best, curve
