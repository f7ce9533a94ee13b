"""The variants that a step asks for, including designed filters and tuned parameters read from files."""

import dataclasses
import json
from pathlib import Path
from typing import Any

from gpuqrs import limits
from gpuqrs._files import Folder, folder_and_name, output
from gpuqrs.detectors.variants import Variant, expand
from gpuqrs.errors import InputError
from gpuqrs.results.folder import Results
from gpuqrs.results.ownership import MANIFEST, TUNED
from gpuqrs.results.schemas import FUSED
from gpuqrs.workflows.detection import check_can_fuse
from gpuqrs.workflows.specs import Detecting


def read_json(place: str, keys: tuple[str, ...]) -> dict[str, Any]:
    folder, name = folder_and_name(place)
    try:
        content = folder.read_json(name)
    except FileNotFoundError as error:
        raise InputError(f"{place}: {error.strerror}") from error
    if not isinstance(content, dict) or not set(keys) <= content.keys():
        raise InputError(f"{place}: must be a JSON object with {', '.join(keys)}")
    return content


def best_designs(url: str) -> list[dict[str, Any]]:
    """The run with the lowest cost for each optimiser, order and p."""
    runs = Results(url).read("design_runs").sort_by([("cost", "descending"), ("run", "descending")]).to_pylist()
    if not runs:
        raise InputError(f"{url}: holds no designed filters")
    best = {(run["optimizer"], run["order"], run["p"]): run for run in runs}
    return [best[key] for key in sorted(best)]


def export_design(url: str, place: str) -> None:
    """Write a folder's best filter as the JSON that `--filter` takes."""
    designs = best_designs(url)
    if len({(design["order"], design["p"]) for design in designs}) > 1:
        raise InputError(f"{url}: holds several orders or values of p, so there is no one best filter")
    best = min(designs, key=lambda design: design["cost"])
    names = ("optimizer", "order", "p", "seed", "run", "cost", "coefficients")
    with output(place) as partial:
        partial.write_text(json.dumps({name: best[name] for name in names}, indent=1) + "\n")


def _filters(places: list[str]) -> dict[str, dict[str, Any]]:
    found: dict[str, dict[str, Any]] = {}
    for place in places:
        if Folder(place).exists(MANIFEST):
            named = {f"{d['optimizer']}-{d['order']}-{d['p']:g}": d for d in best_designs(place)}
        else:
            named = {Path(place).stem: read_json(place, ("coefficients",))}
        if named.keys() & found.keys():
            raise InputError(f"{place}: has a filter with the same name as another: {min(named.keys() & found.keys())}")
        found.update({name: {"taps": design["coefficients"]} for name, design in named.items()})
    return found


def variants_of(spec: Detecting) -> list[Variant]:
    variants = []
    if spec.names():
        variants = expand(spec.names(), spec.set, spec.denoisers, _filters(spec.filters), spec.timeout)
    for place in spec.params:
        tuned = read_json(f"{place}/{TUNED}" if Folder(place).exists(TUNED) else place, ("detector", "parameters"))
        settings = {key: [value] for key, value in tuned["parameters"].items()}
        found = expand([tuned["detector"]], {**({} if spec.names() else spec.set), **settings}, spec.denoisers)
        marks = tuple(int(mark, 16) for mark in tuned["marks"].split()) if "marks" in tuned else None
        variants += [dataclasses.replace(variant, tuned_on=marks) for variant in found]
    variants = list({variant.label: variant for variant in variants}.values())
    limits.check_count("variants of detectors", len(variants), limits.VARIANTS)
    if FUSED in spec.leads:
        check_can_fuse(variants)
    return variants
