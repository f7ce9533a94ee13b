"""Experiment files: a TOML description of sources, steps and the cluster, checked whole before any work."""

import os
import re
import tomllib
from collections.abc import Iterator
from pathlib import Path
from typing import Any, NamedTuple

from gpuqrs.config.cluster import Cluster, Several
from gpuqrs.config.specs import Denoise, Design, Evaluate, Scoring, Selecting, Stress, Study
from gpuqrs.config.variants import variants_of
from gpuqrs.errors import InputError
from gpuqrs.ingestion.reading import read_records
from gpuqrs.ingestion.sources import Source, list_records, resolve_all
from gpuqrs.jobs import denoise, design, evaluate, stress, study
from gpuqrs.jobs.execution import check_places
from gpuqrs.jobs.summary import Summary
from gpuqrs.readers.record import Options
from gpuqrs.results import ownership
from gpuqrs.results.folder import ResultFolder
from gpuqrs.runtime.planning import LARGEST_TASK
from gpuqrs.runtime.pool import Pool
from gpuqrs.runtime.progress import Reporter
from gpuqrs.store import Store

DESIGNED = "design"  # as a filter: those that this pipeline's own design steps make
_STEPS = ("design", "study", "evaluate", "stress", "denoise")
_RUNNERS: dict[str, Any] = {
    "design": design.design,
    "study": study.study,
    "evaluate": evaluate.evaluate,
    "stress": stress.stress,
    "denoise": denoise.study,
}
_DATASETS: dict[str, tuple[str, ...]] = {"design": design.DATASETS, "study": study.DATASETS}
_DATASETS |= {job.STEP.name: job.STEP.datasets for job in (evaluate, stress, denoise)}
_VARIABLE = re.compile(r"\$\{(\w+)(?::-([^}]*))?\}")


class Pipeline(Scoring):
    """Top-level keys that a step also has are that step's defaults."""

    out: str
    report: bool = True
    cluster: Cluster = Cluster()
    design: Several[Design] = []
    study: Several[Study] = []
    evaluate: Several[Evaluate] = []
    stress: Several[Stress] = []
    denoise: Several[Denoise] = []

    def steps(self) -> Iterator[tuple[str, str, Any]]:
        """Each step's key in the file, its kind, and its settings with the defaults filled in."""
        for kind in _STEPS:
            for number, step in enumerate(getattr(self, kind)):
                shared = (self.model_fields_set & type(step).model_fields.keys()) - step.model_fields_set
                yield f"{kind}[{number}]", kind, step.model_copy(update={name: getattr(self, name) for name in shared})


class Planned(NamedTuple):
    step: str
    work: str
    size: str


def _expand(value: Any, key: str, path: Path) -> Any:
    """Fill in `${NAME}` and `${NAME:-default}` from the environment."""

    def variable(found: re.Match[str]) -> str:
        if found[1] not in os.environ and found[2] is None:
            raise InputError(f"{path}: {key}: the environment variable {found[1]} is not set")
        return os.environ.get(found[1], found[2])

    if isinstance(value, dict):
        return {k: v if k == "prologue" else _expand(v, f"{key}.{k}".lstrip("."), path) for k, v in value.items()}
    if isinstance(value, list):
        return [_expand(item, f"{key}[{n}]", path) for n, item in enumerate(value)]
    return _VARIABLE.sub(variable, value) if isinstance(value, str) else value


def _flatten_settings(content: dict[str, Any]) -> None:
    """TOML reads `riesz.p = 0.3` as a table, but it is the name of one setting."""
    for kind in _STEPS:
        steps = content.get(kind, [])
        for step in steps if isinstance(steps, list) else [steps]:
            settings = step.get("set") if isinstance(step, dict) else None
            if isinstance(settings, dict):
                for name in [name for name, value in settings.items() if isinstance(value, dict)]:
                    settings.update({f"{name}.{key}": value for key, value in settings.pop(name).items()})


def _count_units(pipeline: Pipeline, kind: str, step: Any) -> int:
    """How many things a step does to each signal. Working that out checks every name and value."""
    if kind == "denoise":
        return len(denoise.units_of(step))
    factor = 1
    if DESIGNED in step.filters:
        if not pipeline.design:
            raise InputError(f"filters has {DESIGNED!r}, but there is no design step")
        if not {"riesz", "riesz-paper"} & set(step.names()):
            raise InputError("a designed filter needs riesz or riesz-paper")
        factor = len(
            {(m.label, p) for d in pipeline.design for m in design.methods_of(d) for p in design.problems_of(d)}
        )
        others = [place for place in step.filters if place != DESIGNED]
        step = step.model_copy(update={"detectors": step.names(), "filters": others})
    return factor * len(stress.units_of(step) if kind == "stress" else variants_of(step))


def _check(pipeline: Pipeline, path: Path) -> None:
    problems, results = [], ResultFolder(pipeline.out)
    if pipeline.report:
        ownership.check_file(results.folder, ownership.REPORT)
    settings: dict[str, Any] = {}
    for key, kind, step in pipeline.steps():
        try:
            if kind == "design":
                own: dict[str, Any] = design.study_settings(step)
                design.methods_of(step)
                design.problems_of(step)
            elif kind == "study":
                own = study.planned(step, results)[1]
            else:
                own = denoise.settings_of(step) if kind == "denoise" else step.scoring_settings()
                _count_units(pipeline, kind, step)
                check_places(step, results)
            results.check(own, _DATASETS[kind])
            for name, value in own.items():
                if settings.setdefault(name, value) != value:
                    raise InputError(f"{name} differs from an earlier step's, and one folder cannot hold both")
        except InputError as error:
            problems.append(f"{path}: {key}: {error}")
    if problems or not settings:
        raise InputError("\n".join(problems) or f"{path}: has no step; add one of {', '.join(_STEPS)}")


def load(path: Path, overrides: dict[str, Any], cluster: dict[str, Any]) -> Pipeline:
    """Read and check a file. `overrides` and `cluster` come from the command line, and win."""
    try:
        content = _expand(tomllib.loads(path.read_text(encoding="utf-8-sig")), "", path)
    except OSError as error:
        raise InputError(f"{path}: {error.strerror}") from error
    except (tomllib.TOMLDecodeError, UnicodeDecodeError) as error:
        raise InputError(f"{path}: not valid TOML: {error}") from error
    _flatten_settings(content)
    content.update({key: value for key, value in overrides.items() if value})
    given = {key: value for key, value in cluster.items() if value is not None}
    if given and isinstance(content.setdefault("cluster", {}), dict):
        replaced = ("workers", "slurm") if "scheduler" in given else ("scheduler",) if "workers" in given else ()
        content["cluster"] = {**{k: v for k, v in content["cluster"].items() if k not in replaced}, **given}
    pipeline = Pipeline.of(content, str(path))
    _check(pipeline, path)
    return pipeline


def _lengths(source: Source, step: Selecting) -> list[int]:
    """The lengths of the signals that a step would take, from the index or from headers alone."""
    many = bool({"all", "fused"} & set(step.leads))
    if source.kind == "store":
        index = Store(source.place).index()
        rank, names = (
            index["ecg"].to_numpy(),
            zip(index["record"].to_pylist(), index["database"].to_pylist(), strict=True),
        )
        chosen = [not step.records or step.matches(*name) for name in names]
        return index["length"].to_numpy()[(rank >= 0 if many else rank == 0) & chosen].tolist()
    lengths = []
    for entry in list_records(source, step, Reporter()).entries:
        if entry.problem or (step.records and not step.matches(entry.name, source.database)):
            continue
        try:
            for record in read_records(entry.path, Options(step.fs, "none")):
                lengths += [record.channels[k].length for k in record.ecg[: None if many else 1]]
        except InputError:
            continue  # the run itself lists it as a failure
    return lengths


def plan(pipeline: Pipeline) -> list[Planned]:
    """What each step would do, and its size. Nothing is downloaded or written."""
    lines = []
    for key, kind, step in pipeline.steps():
        if kind == "study":
            runs = study.planned(step, ResultFolder(pipeline.out))[0]
            work = f"{', '.join(map(str, step.optimizers))} on {', '.join(map(str, step.problems))}"
            lines.append(Planned(key, work, f"{runs:,} runs"))
            continue
        if kind == "design":
            missing, reused = design.missing_runs(ResultFolder(pipeline.out), step)
            runs = sum(len(own) for _, _, own in missing)
            work = f"{', '.join(map(str, step.optimizers))} on {len(design.problems_of(step))} problems"
            lines.append(Planned(key, work, f"{runs:,} runs of {step.evaluations:,} evaluations; {reused:,} done"))
            continue
        units = _count_units(pipeline, kind, step)
        for source in resolve_all(step):
            size = "to be downloaded, unless it is in the cache"
            if source.kind != "download":
                lengths = _lengths(source, step)
                size = (
                    f"{len(lengths):,} signals, {sum(lengths):,} samples, {-(-sum(lengths) // LARGEST_TASK):,}+ tasks"
                )
            names = ", ".join(step.denoisers if kind == "denoise" else map(str, step.names() + step.params))
            lines.append(Planned(key, f"{units} variants of {names} on {source.database or source.place}", size))
    return lines


def run(pipeline: Pipeline, pool: Pool) -> list[Summary]:
    summaries = []
    for key, kind, step in pipeline.steps():
        pool.reporter.say(key)
        if DESIGNED in getattr(step, "filters", ()):
            places = [pipeline.out if place == DESIGNED else place for place in step.filters]
            step = step.model_copy(update={"filters": places})
        summaries.append(_RUNNERS[kind](step, pipeline.out, pool))
    return summaries
