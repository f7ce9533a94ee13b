"""Read the best filters from the results of `gpuqrs design`."""

from typing import Any

from gpuqrs.errors import InputError
from gpuqrs.results.folder import ResultFolder
from gpuqrs.results.integrity import check_is_whole


def read_best_designs(url: str) -> list[dict[str, Any]]:
    """Return the `design_runs` row with the lowest cost for each optimiser, filter order and `p`."""
    results = ResultFolder(url)
    if results.has_dataset("design_runs"):
        check_is_whole(results)
    runs = results.read("design_runs").sort_by([("cost", "descending"), ("run", "descending")]).to_pylist()
    if not runs:
        raise InputError(f"{url}: holds no designed filters")
    # The last run with a given key wins, and the order above puts the best one last.
    best = {(run["optimizer"], run["order"], run["p"]): run for run in runs}
    return [best[key] for key in sorted(best)]
