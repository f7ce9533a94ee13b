"""Advancing independent runs of an optimiser together. The host only queues launches, and waits once."""

from typing import NamedTuple

import numpy as np

from gpuqrs.backends.base import Backend, table_of
from gpuqrs.optimize import moves
from gpuqrs.optimize.moves import Move, Swarm
from gpuqrs.optimize.objectives import Launch, Objective, is_compiled, launch_of
from gpuqrs.optimize.strategies import Strategy


class Search(NamedTuple):
    """Run r draws all its random numbers from `keys[r]`."""

    strategy: Strategy
    lower: np.ndarray
    upper: np.ndarray
    keys: np.ndarray
    population: int
    steps: int


def _swarm(backend: Backend, search: Search) -> Swarm:
    runs, dimensions = search.keys.size, search.lower.size
    rows = runs * search.population
    return Swarm(
        population=search.population,
        steps=search.steps,
        clock=backend.zeros(1, np.int64),
        keys=backend.put(search.keys),
        lower=backend.put(search.lower),
        upper=backend.put(search.upper),
        x=backend.empty((rows, dimensions), np.float64),
        cost=backend.empty(rows, np.float64),
        trial=backend.empty((rows, dimensions), np.float64),
        tried=backend.empty(rows, np.float64),
        velocity=backend.zeros((rows, dimensions * (Move.SWARM in search.strategy.moves)), np.float64),
        rival=backend.empty(rows, np.int32),
        stalls=backend.empty(rows, np.int32),
        wheel=backend.empty(rows, np.float64),
        best=backend.empty((runs, dimensions), np.float64),
        curve=backend.empty((runs, search.steps), np.float64),
    )


def run(backend: Backend, search: Search, objective: Objective) -> tuple[np.ndarray, np.ndarray]:
    """Each run's best position, and its best cost after every step. NaN costs count as infinite."""
    swarm, settings = _swarm(backend, search), table_of(backend, [search.strategy.settings])
    runs, rows = search.keys.size, search.keys.size * search.population

    def call_objective() -> None:
        assert callable(objective)
        backend.evaluate(objective, swarm.trial.reshape(runs, search.population, -1), swarm.tried.reshape(runs, -1))

    is_kernel = is_compiled(objective)
    evaluate = launch_of(backend, objective, swarm.trial, swarm.tried) if is_compiled(objective) else call_objective

    def cycle(own: tuple[Move, ...]) -> list[Launch]:
        launches = []
        for phase, move in enumerate(own):
            launches += [backend.prepare(moves.weigh_sources, runs, swarm)] if move == Move.ONLOOK else []
            launches.append(backend.prepare(moves.propose, rows, swarm, settings, move, phase))
            launches.append(evaluate)
            launches.append(backend.prepare(moves.select, rows, swarm, settings, move, phase))
        return [*launches, backend.prepare(moves.advance, 1, swarm.clock, len(own))]

    cycles, rest = divmod(search.steps - 1, len(search.strategy.moves))
    for own, times in (((Move.SCATTER,), 1), (search.strategy.moves, cycles), (search.strategy.moves[:rest], 1)):
        launches = cycle(own)
        if is_kernel:
            backend.repeat(launches, times)
            continue
        for _ in range(times):  # the caller's function cannot be recorded
            for launch in launches:
                launch() if launch is evaluate else backend.repeat([launch], 1)
    best, curve = backend.download([swarm.best, swarm.curve])
    return best, curve
