"""Load, check, plan and run pipeline files, which describe sources, steps and a cluster in TOML.

The whole file is checked before any work is done.
"""

import os
import re
import tomllib
from collections.abc import Iterator
from pathlib import Path
from typing import Any, NamedTuple

from gpuqrs.config.cluster import Cluster, OneOrMany
from gpuqrs.config.specs import Denoise, Design, Evaluate, Scoring, Selecting, Stress, Study
from gpuqrs.config.variants import list_variants
from gpuqrs.errors import InputError
from gpuqrs.ingestion.reading import read_records
from gpuqrs.ingestion.sources import Source, list_records, resolve_sources
from gpuqrs.jobs import denoise, design, evaluate, stress, study
from gpuqrs.jobs.execution import check_sources_and_store
from gpuqrs.jobs.summary import Summary
from gpuqrs.readers.record import Options
from gpuqrs.results import ownership
from gpuqrs.results.folder import ResultFolder
from gpuqrs.runtime.planning import MAX_TASK_SAMPLES
from gpuqrs.runtime.pool import Pool
from gpuqrs.runtime.progress import Reporter
from gpuqrs.store import Store

_DESIGNED_FILTERS = "design"  # in a step's `filters`, this stands for those that the pipeline's design steps make
_STEP_KINDS = ("design", "study", "evaluate", "stress", "denoise")  # in the order in which they run
_RUNNERS: dict[str, Any] = {
    "design": design.design,
    "study": study.study,
    "evaluate": evaluate.evaluate,
    "stress": stress.stress,
    "denoise": denoise.run_denoising_study,
}
_DATASETS: dict[str, tuple[str, ...]] = {"design": design.DATASETS, "study": study.DATASETS}
_DATASETS |= {job.STEP.name: job.STEP.datasets for job in (evaluate, stress, denoise)}
_ENVIRONMENT_VARIABLE = re.compile(r"\$\{(\w+)(?::-([^}]*))?\}")  # ${NAME} or ${NAME:-default}


class Pipeline(Scoring):
    """Hold the contents of a pipeline file; a top-level key that a step also has is that step's default."""

    out: str
    report: bool = True
    cluster: Cluster = Cluster()
    design: OneOrMany[Design] = []
    study: OneOrMany[Study] = []
    evaluate: OneOrMany[Evaluate] = []
    stress: OneOrMany[Stress] = []
    denoise: OneOrMany[Denoise] = []

    def steps(self) -> Iterator[tuple[str, str, Any]]:
        """Yield each step's key, such as `stress[0]`, its kind, and its spec with the top-level defaults filled in."""
        for kind in _STEP_KINDS:
            for number, step in enumerate(getattr(self, kind)):
                inherited = (self.model_fields_set & type(step).model_fields.keys()) - step.model_fields_set
                defaults = {name: getattr(self, name) for name in inherited}
                yield f"{kind}[{number}]", kind, step.model_copy(update=defaults)


class PlannedStep(NamedTuple):
    """Hold one line of a dry run: a step's key, and in words what it would do and how much work that is."""

    step: str
    work: str
    size: str


def _expand_variables(value: Any, key: str, path: Path) -> Any:
    """Fill in `${NAME}` and `${NAME:-default}` from the environment, throughout a parsed TOML value.

    A `prologue` is left as it is, since it is shell code. `key` and `path` locate the value in an error message.
    """

    def substitute(match: re.Match[str]) -> str:
        """Return the value of the matched environment variable, or else its default."""
        if match[1] not in os.environ and match[2] is None:
            raise InputError(f"{path}: {key}: the environment variable {match[1]} is not set")
        return os.environ.get(match[1], match[2])

    if isinstance(value, dict):
        return {
            name: item if name == "prologue" else _expand_variables(item, f"{key}.{name}".lstrip("."), path)
            for name, item in value.items()
        }
    if isinstance(value, list):
        return [_expand_variables(item, f"{key}[{n}]", path) for n, item in enumerate(value)]
    return _ENVIRONMENT_VARIABLE.sub(substitute, value) if isinstance(value, str) else value


def _flatten_settings(content: dict[str, Any]) -> None:
    """Turn the nested tables in each step's `set` into dotted names, in place.

    TOML reads `riesz.p = 0.3` as a table, but it is the name of one setting.
    """
    for kind in _STEP_KINDS:
        steps = content.get(kind, [])
        for step in steps if isinstance(steps, list) else [steps]:
            settings = step.get("set") if isinstance(step, dict) else None
            if isinstance(settings, dict):
                for name in [name for name, value in settings.items() if isinstance(value, dict)]:
                    settings.update({f"{name}.{key}": value for key, value in settings.pop(name).items()})


def _count_units(pipeline: Pipeline, kind: str, step: Any) -> int:
    """Check every name and value in a step, and return how many units of work it does on each signal.

    With designed filters this can be too high: it multiplies every variant by their number.
    """
    if kind == "denoise":
        return len(denoise.list_units(step))
    filter_count = 1
    if _DESIGNED_FILTERS in step.filters:
        if not pipeline.design:
            raise InputError(f"filters has {_DESIGNED_FILTERS!r}, but there is no design step")
        if not {"riesz", "riesz-paper"} & set(step.names()):
            raise InputError("a designed filter needs riesz or riesz-paper")
        filter_count = len(
            {
                (optimizer.label, problem)
                for design_step in pipeline.design
                for optimizer in design.list_optimizers(design_step)
                for problem in design.list_problems(design_step)
            }
        )
        other_filters = [source for source in step.filters if source != _DESIGNED_FILTERS]
        step = step.model_copy(update={"detectors": step.names(), "filters": other_filters})
    return filter_count * len(stress.list_units(step) if kind == "stress" else list_variants(step))


def _check_steps(pipeline: Pipeline, path: Path) -> None:
    """Check each step by itself, against the result folder and against earlier steps, and report all faults at once."""
    messages, results = [], ResultFolder(pipeline.out)
    if pipeline.report:
        ownership.check_can_overwrite(results.folder, ownership.REPORT_FILE)
    all_settings: dict[str, Any] = {}
    for key, kind, step in pipeline.steps():
        try:
            if kind == "design":
                step_settings: dict[str, Any] = design.folder_settings(step)
                design.list_optimizers(step)
                design.list_problems(step)
            elif kind == "study":
                step_settings = study.plan_study(step, results)[1]
            else:
                step_settings = denoise.folder_settings(step) if kind == "denoise" else step.scoring_settings()
                _count_units(pipeline, kind, step)
                check_sources_and_store(step, results)
            results.check_can_run(step_settings, _DATASETS[kind])
            for name, value in step_settings.items():
                if all_settings.setdefault(name, value) != value:
                    raise InputError(f"{name} differs from an earlier step's, and one folder cannot hold both")
        except InputError as error:
            messages.append(f"{path}: {key}: {error}")
    if messages or not all_settings:
        raise InputError("\n".join(messages) or f"{path}: has no step; add one of {', '.join(_STEP_KINDS)}")


def load(path: Path, overrides: dict[str, Any], cluster: dict[str, Any]) -> Pipeline:
    """Read and check a pipeline file; the top-level keys in `overrides` and those in `cluster` replace the file's.

    In `cluster`, a `scheduler` also drops the file's `workers` and `slurm`, and `workers` drops its `scheduler`.
    """
    try:
        content = _expand_variables(tomllib.loads(path.read_text(encoding="utf-8-sig")), "", path)
    except OSError as error:
        raise InputError(f"{path}: {error.strerror}") from error
    except (tomllib.TOMLDecodeError, UnicodeDecodeError) as error:
        raise InputError(f"{path}: not valid TOML: {error}") from error
    _flatten_settings(content)
    content.update({key: value for key, value in overrides.items() if value})
    cluster_overrides = {key: value for key, value in cluster.items() if value is not None}
    if cluster_overrides and isinstance(content.setdefault("cluster", {}), dict):
        conflicting: tuple[str, ...] = ()
        if "scheduler" in cluster_overrides:
            conflicting = ("workers", "slurm")
        elif "workers" in cluster_overrides:
            conflicting = ("scheduler",)
        from_file = {key: value for key, value in content["cluster"].items() if key not in conflicting}
        content["cluster"] = {**from_file, **cluster_overrides}
    pipeline = Pipeline.of(content, str(path))
    _check_steps(pipeline, path)
    return pipeline


def _signal_lengths(source: Source, step: Selecting) -> list[int]:
    """Return the lengths of the signals that a step would take from a source, reading only its index or headers.

    This is an estimate: unless the step takes all or fused leads, only each record's first ECG lead is counted.
    """
    takes_all_leads = bool({"all", "fused"} & set(step.leads))
    if source.kind == "store":
        index = Store(source.location).index()
        ecg_rank = index["ecg"].to_numpy()  # 0 for a record's first ECG lead, and negative for other channels
        names = zip(index["record"].to_pylist(), index["database"].to_pylist(), strict=True)
        is_chosen = [not step.records or step.matches(*name) for name in names]
        return index["length"].to_numpy()[(ecg_rank >= 0 if takes_all_leads else ecg_rank == 0) & is_chosen].tolist()
    lengths = []
    for entry in list_records(source, step, Reporter()).entries:
        if entry.problem or (step.records and not step.matches(entry.name, source.database)):
            continue
        try:
            for record in read_records(entry.path, Options(step.fs, "none")):
                lengths += [record.channels[k].length for k in record.ecg_channels[: None if takes_all_leads else 1]]
        except InputError:
            continue  # the run itself lists it as a failure
    return lengths


def plan(pipeline: Pipeline) -> list[PlannedStep]:
    """Describe what each step would do and how large it is, without downloading or writing anything."""
    lines = []
    for key, kind, step in pipeline.steps():
        if kind == "study":
            run_count = study.plan_study(step, ResultFolder(pipeline.out))[0]
            work = f"{', '.join(map(str, step.optimizers))} on {', '.join(map(str, step.problems))}"
            lines.append(PlannedStep(key, work, f"{run_count:,} runs"))
            continue
        if kind == "design":
            missing, reused = design.missing_runs(ResultFolder(pipeline.out), step)
            run_count = sum(len(runs) for _, _, runs in missing)
            work = f"{', '.join(map(str, step.optimizers))} on {len(design.list_problems(step))} problems"
            lines.append(
                PlannedStep(key, work, f"{run_count:,} runs of {step.evaluations:,} evaluations; {reused:,} done")
            )
            continue
        unit_count = _count_units(pipeline, kind, step)
        for source in resolve_sources(step):
            size = "to be downloaded, unless it is in the cache"
            if source.kind != "download":
                lengths = _signal_lengths(source, step)
                task_count = -(-sum(lengths) // MAX_TASK_SAMPLES)
                size = f"{len(lengths):,} signals, {sum(lengths):,} samples, {task_count:,}+ tasks"
            names = ", ".join(step.denoisers if kind == "denoise" else map(str, step.names() + step.params))
            lines.append(
                PlannedStep(key, f"{unit_count} variants of {names} on {source.database or source.location}", size)
            )
    return lines


def run(pipeline: Pipeline, pool: Pool) -> list[Summary]:
    """Run every step into the pipeline's result folder, and return each step's summary."""
    summaries = []
    for key, kind, step in pipeline.steps():
        pool.reporter.say(key)
        if _DESIGNED_FILTERS in getattr(step, "filters", ()):
            filters = [pipeline.out if source == _DESIGNED_FILTERS else source for source in step.filters]
            step = step.model_copy(update={"filters": filters})
        summaries.append(_RUNNERS[kind](step, pipeline.out, pool))
    return summaries
