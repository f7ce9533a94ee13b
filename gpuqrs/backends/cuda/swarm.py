"""Drives kernels/swarm.cu. The host only queues launches, and waits once, for the result."""

import cupy
import numpy as np

from gpuqrs.backends.base import CosineFit, Objective, Search
from gpuqrs.backends.cuda.device import Device
from gpuqrs.backends.cuda.sources import BLOCK

_STEPS_PER_LAUNCH = 1000  # short enough for a GPU whose display driver limits a kernel's time


def run(device: Device, search: Search, objective: Objective) -> tuple[np.ndarray, np.ndarray]:
    moves, settings, greedy = search.strategy
    runs, dimensions, steps = search.keys.size, search.lower.size, search.steps
    shape, threads = (runs, search.population), runs * BLOCK
    x, trial = (cupy.zeros((*shape, dimensions), np.float64) for _ in range(2))
    cost, tried, best, curve = (cupy.zeros(s, np.float64) for s in (shape, shape, (runs, dimensions), (runs, steps)))
    stalls, rival = (cupy.zeros(shape, np.int32) for _ in range(2))
    keys, plan = cupy.asarray(search.keys), cupy.asarray(np.concatenate([settings, search.lower, search.upper]))
    state = (search.population, dimensions, steps, keys, plan, x, trial, cost, tried, best, curve, stalls, rival)
    if isinstance(objective, CosineFit):
        cycle = device.constant(np.array(moves, np.int64))
        basis, target = (device.constant(values.astype(np.float32)) for values in (objective.basis, objective.target))
        for first in range(0, steps, _STEPS_PER_LAUNCH):
            device.launch(
                "swarm",
                "search_cosine_fit",
                threads,
                *state,
                cycle,
                cycle.size,
                greedy,
                basis,
                target,
                target.size,
                float(objective.weight),
                first,
                min(first + _STEPS_PER_LAUNCH, steps),
            )
    else:
        for step in range(steps):
            move = int(moves[(step - 1) % len(moves)])
            device.launch("swarm", "propose", threads, *state, move, step)
            cupy.copyto(tried, objective(trial))
            device.launch("swarm", "survive", threads, *state, move, step, greedy)
    found, history = device.download([best, curve])
    return found, history
