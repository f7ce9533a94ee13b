"""Time the optimisers on a filter design against mealpy's MRFO, and against the cost's matrix product alone."""

import functools
from collections.abc import Callable

import numpy as np
from mealpy import MRFO, FloatVar

import gpuqrs
from benchmarks.common import best_times, publish
from gpuqrs.filters.riesz import COEFFICIENT_BOUND, RieszProblem

MEALPY_POPULATION = 50
MEALPY_EPOCHS = 200
MEALPY_EVALUATIONS = MEALPY_POPULATION * (2 * MEALPY_EPOCHS + 1)  # at the start, and twice in each epoch
RUNS = 10
EVALUATIONS = 220_000  # in each run; the default of `gpuqrs.minimize`
PRODUCT_COUNT = 4000  # how often the matrix product is repeated
FIT = RieszProblem().cosine_fit()
BOUNDS = [(-COEFFICIENT_BOUND, COEFFICIENT_BOUND)] * len(FIT.basis)


def design_cost(coefficients: np.ndarray) -> float:
    """Return the design cost of one filter, in plain NumPy as a user of mealpy would write it."""
    response = coefficients @ FIT.basis
    error = np.abs(np.abs(response) - FIT.target)
    return 0.8 * error.max() + 0.2 * error @ error + 0.8 * np.pi * np.count_nonzero(response < 0)


def run_mealpy() -> None:
    """Minimise the design cost once with mealpy's MRFO."""
    bounds = FloatVar(*zip(*BOUNDS, strict=True))
    problem = {"obj_func": design_cost, "bounds": bounds, "minmax": "min", "log_to": None}
    MRFO.OriginalMRFO(epoch=MEALPY_EPOCHS, pop_size=MEALPY_POPULATION).solve(problem, seed=0)


def main() -> None:
    """Publish the cost evaluations a second of mealpy, of the matrix product and of each optimiser."""
    positions, basis = np.ones((250, len(BOUNDS)), np.float32), FIT.basis.astype(np.float32)
    responses = positions @ basis

    def multiply() -> None:
        """Compute the frequency responses of all the positions, again and again."""
        for _ in range(PRODUCT_COUNT):
            np.matmul(positions, basis, out=responses)

    # Each job, and how many evaluations it makes.
    jobs: dict[str, tuple[Callable[[], object], int]] = {
        "mealpy's MRFO": (run_mealpy, MEALPY_EVALUATIONS),
        "float32 matrix product alone": (multiply, PRODUCT_COUNT * len(positions)),
    }
    for name in ("mrfo", "abc", "fpa"):
        jobs[name] = (functools.partial(gpuqrs.minimize, FIT, BOUNDS, optimizer=name, runs=RUNS), RUNS * EVALUATIONS)
    seconds = best_times({name: job for name, (job, _) in jobs.items()}, rounds=2)
    rates = {name: count / seconds[name] for name, (_, count) in jobs.items()}
    mealpy_rate, product_rate = list(rates.values())[:2]
    rows = [
        [name, f"{rate:,.0f}", f"{rate / mealpy_rate:.0f}", f"{rate / product_rate:.0%}"]
        for name, rate in rates.items()
    ]
    publish("performance.md", "optimizers", ["", "evaluations a second", "× mealpy", "share of the product"], rows)


if __name__ == "__main__":
    main()
