"""The optimisers beside mealpy's MRFO on the same cost, and beside the bare matrix product."""

import functools

import numpy as np
from mealpy import MRFO, FloatVar

import gpuqrs
from benchmarks.common import fastest, publish
from gpuqrs.filters.riesz import COEFFICIENT_BOUND, RieszProblem

POPULATION, EPOCHS, RUNS, EVALUATIONS = 50, 200, 10, 220_000
FIT = RieszProblem().cosine_fit()
BOUNDS = [(-COEFFICIENT_BOUND, COEFFICIENT_BOUND)] * len(FIT.basis)


def cost(x: np.ndarray) -> float:
    response = x @ FIT.basis
    error = np.abs(np.abs(response) - FIT.target)
    return 0.8 * error.max() + 0.2 * error @ error + 0.8 * np.pi * np.count_nonzero(response < 0)


def with_mealpy() -> None:
    problem = {"obj_func": cost, "bounds": FloatVar(*zip(*BOUNDS, strict=True)), "minmax": "min", "log_to": None}
    MRFO.OriginalMRFO(epoch=EPOCHS, pop_size=POPULATION).solve(problem, seed=0)


def main() -> None:
    x, basis = np.ones((250, len(BOUNDS)), np.float32), FIT.basis.astype(np.float32)
    out = x @ basis
    jobs = {
        "mealpy's MRFO": (with_mealpy, POPULATION * (2 * EPOCHS + 1)),
        "float32 matrix product alone": (lambda: [np.matmul(x, basis, out=out) for _ in range(4000)], 4000 * len(x)),
    }
    for name in ("mrfo", "abc", "fpa"):
        jobs[name] = (functools.partial(gpuqrs.minimize, FIT, BOUNDS, optimizer=name, runs=RUNS), RUNS * EVALUATIONS)
    seconds = fastest({name: job for name, (job, _) in jobs.items()}, rounds=2)
    rates = {name: count / seconds[name] for name, (_, count) in jobs.items()}
    peer, product = list(rates.values())[:2]
    rows = [[name, f"{rate:,.0f}", f"{rate / peer:.0f}", f"{rate / product:.0%}"] for name, rate in rates.items()]
    publish("performance.md", "optimizers", ["", "evaluations a second", "× mealpy", "share of the product"], rows)


if __name__ == "__main__":
    main()
