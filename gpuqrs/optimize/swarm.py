"""Advance independent runs of an optimiser together. The host only queues launches, and waits once at the end."""

from typing import NamedTuple

import numpy as np

from gpuqrs.backends.base import Backend, put_structs
from gpuqrs.optimize import moves
from gpuqrs.optimize.moves import Move, Swarm
from gpuqrs.optimize.objectives import Launch, Objective, is_compiled, prepare_evaluation
from gpuqrs.optimize.strategies import Strategy


class Search(NamedTuple):
    """Describe a set of runs: their optimiser, bounds, population size and number of steps.

    Run r draws all its random numbers from `keys[r]`. A step is one pass over the population.
    """

    strategy: Strategy
    lower: np.ndarray
    upper: np.ndarray
    keys: np.ndarray
    population: int
    steps: int


def _allocate_swarm(backend: Backend, search: Search) -> Swarm:
    """Allocate the state of all the runs on the backend."""
    runs, dimensions = search.keys.size, search.lower.size
    rows = runs * search.population
    velocity_columns = dimensions if Move.SWARM in search.strategy.moves else 0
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
        trial_cost=backend.empty(rows, np.float64),
        velocity=backend.zeros((rows, velocity_columns), np.float64),
        target=backend.empty(rows, np.int32),
        failed_trials=backend.empty(rows, np.int32),
        cumulative_fitness=backend.empty(rows, np.float64),
        best=backend.empty((runs, dimensions), np.float64),
        curve=backend.empty((runs, search.steps), np.float64),
    )


def run_search(backend: Backend, search: Search, objective: Objective) -> tuple[np.ndarray, np.ndarray]:
    """Run a search, and return each run's best position and its best cost after every step.

    NaN costs count as infinite.
    """
    swarm, settings = _allocate_swarm(backend, search), put_structs(backend, [search.strategy.settings])
    runs, rows = search.keys.size, search.keys.size * search.population

    def call_objective() -> None:
        """Evaluate every trial position with the Python objective."""
        assert callable(objective)
        backend.evaluate(
            objective, swarm.trial.reshape(runs, search.population, -1), swarm.trial_cost.reshape(runs, -1)
        )

    is_kernel = is_compiled(objective)
    evaluate = (
        prepare_evaluation(backend, objective, swarm.trial, swarm.trial_cost)
        if is_compiled(objective)
        else call_objective
    )

    def prepare_cycle(cycle_moves: tuple[Move, ...]) -> list[Launch]:
        """Return the launches that propose, evaluate and select each move in turn, and then advance the clock."""
        launches = []
        for phase, move in enumerate(cycle_moves):
            if move == Move.ONLOOK:
                launches.append(backend.prepare(moves.accumulate_fitness, runs, swarm))
            launches.append(backend.prepare(moves.propose, rows, swarm, settings, move, phase))
            launches.append(evaluate)
            launches.append(backend.prepare(moves.select, rows, swarm, settings, move, phase))
        return [*launches, backend.prepare(moves.advance_clock, 1, swarm.clock, len(cycle_moves))]

    # The first step initialises the population. Whole cycles of moves follow, and then part of one.
    cycles, extra_steps = divmod(search.steps - 1, len(search.strategy.moves))
    schedule = (((Move.SCATTER,), 1), (search.strategy.moves, cycles), (search.strategy.moves[:extra_steps], 1))
    for cycle_moves, repeats in schedule:
        launches = prepare_cycle(cycle_moves)
        if is_kernel:
            backend.repeat(launches, repeats)
            continue
        for _ in range(repeats):  # a Python objective cannot be recorded and replayed
            for launch in launches:
                if launch is evaluate:
                    launch()
                else:
                    backend.repeat([launch], 1)
    best, curve = backend.download([swarm.best, swarm.curve])
    return best, curve
