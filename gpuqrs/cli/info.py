"""Define the commands that describe this installation: `list` and `doctor`."""

from typing import Annotated, Any

import typer

from gpuqrs.cli.console import EXIT_SOME_FAILED, print_message, print_rows, print_table
from gpuqrs.cli.flags import with_flags
from gpuqrs.config import defaults
from gpuqrs.config.cluster import Cluster
from gpuqrs.errors import DeviceError, GpuqrsError, check_choice
from gpuqrs.report.tables import Table
from gpuqrs.runtime.progress import TerminalReporter


def _print_text_table(title: str, headings: list[str], rows: list[list[Any]]) -> None:
    """Print a table in which every cell is left-aligned text that may wrap."""
    print_table(Table(title, headings, [[*map(str, row)] for row in rows], [True] * len(headings)), wrap=True)


def _docstring_summary(documented: Any) -> str:
    """Return the first line of an object's docstring."""
    return (documented.__doc__ or "").strip().splitlines()[0]


def _format_settings(settings: dict[str, Any]) -> str:
    """Return numeric settings as `key=value` pairs with spaces between them."""
    return " ".join(f"{key}={value:g}" for key, value in settings.items())


def _list_detectors() -> None:
    """Print the built-in detectors, those of other packages, and those that entry points register."""
    from gpuqrs.detectors.registry import DETECTORS
    from gpuqrs.plugins import external, peers

    rows = []
    for name, detector in DETECTORS.items():
        description = "The same, as printed." if name.endswith("-paper") else _docstring_summary(detector)
        rows.append([f"{name} (default)" if name == defaults.DETECTOR else name, description])
    rows += [[name, f"From the {package} package."] for name, package in peers.PACKAGES.items()]
    rows += [[name, target] for name, target in external.entry_points().items()]
    _print_text_table("Detectors", ["name", "what"], rows)


def _list_parameters(*names: str) -> None:
    """Print the parameters of the named detectors, or of all, beside the values of each one's `-paper` version."""
    from gpuqrs.detectors.registry import DETECTORS

    for name in names or [name for name in DETECTORS if not name.endswith("-paper")]:
        versions = [version for version in (name, f"{name}-paper") if version in DETECTORS]
        rows = []
        for key, spec in DETECTORS[name].parameter_specs().items():
            values = [getattr(DETECTORS[version], key) for version in versions]
            if isinstance(values[0], str):
                allowed = ", ".join(spec.allowed)
            else:
                allowed = " to ".join(f"{limit:g}" for limit in spec.allowed)
            tuning_range = "{:g}:{:g}".format(*spec.tune) if spec.tune else ""
            cells = [f"{value:.4g}" if isinstance(value, float) else value for value in values]
            rows.append([key, *cells, allowed, tuning_range, spec.help])
        _print_text_table(f"Parameters of {name}", ["name", *versions, "allowed", "tuned over", "meaning"], rows)


def _list_denoisers() -> None:
    """Print the denoisers and their settings."""
    from gpuqrs.filters.denoisers import DENOISERS

    rows = [[name, description] for name, description in DENOISERS.items()]
    _print_text_table("Denoisers; settings follow the name, as in fzp:nu=-0.5", ["name", "what"], rows)


def _list_optimizers() -> None:
    """Print the optimisers and the direct filter designs, with their default settings."""
    from gpuqrs.optimize import external
    from gpuqrs.optimize.exact import DIRECT_DESIGNS
    from gpuqrs.optimize.external import CMA_NAME, MEALPY_PREFIX, CmaEs
    from gpuqrs.optimize.strategies import OPTIMIZERS, default_settings

    rows = [
        [name, _format_settings(default_settings(name)), _docstring_summary(optimizer)]
        for name, optimizer in {**OPTIMIZERS, **DIRECT_DESIGNS}.items()
    ]
    rows.append([CMA_NAME, _format_settings(external.ask_and_tell_settings(CmaEs)), _docstring_summary(CmaEs)])
    rows.append([f"{MEALPY_PREFIX}NAME", "", "Any of mealpy's, such as mealpy:GWO or mealpy:L_SHADE."])
    _print_text_table("Optimizers and direct designs", ["name", "settings", "what"], rows)


def _list_problems() -> None:
    """Print the problems that `study` can run optimisers on."""
    from gpuqrs.optimize.functions import BOX_HALF_WIDTHS

    rows = [[name, f"Within ±{bound:g}, shifted and rotated."] for name, bound in BOX_HALF_WIDTHS.items()]
    rows += [
        ["NAME:shifted, :centred, :plain", "One of those without the rotation, the shift, or both."],
        ["standard", "All of those."],
        ["riesz, riesz:ORDER:P", "The filter design of Nayak et al. (2020)."],
        ["bbob, bbob:NUMBER:INSTANCE", "The 24 BBOB functions, or one of them, less their optimal values."],
        ["detector:NAME", "A detector's FP + FN on the labelled records of --source."],
    ]
    _print_text_table("Problems", ["name", "what"], rows)


def _list_noises() -> None:
    """Print the kinds of noise that `stress` can generate."""
    from gpuqrs.synthetic.noise import MODELS

    rows = [[name, _docstring_summary(model)] for name, model in MODELS.items()]
    _print_text_table("Generated noises", ["name", "what"], rows)


def _list_databases() -> None:
    """Print the databases that are known by name, and what to know before quoting a figure on one."""
    from gpuqrs.readers.catalogue import CATALOGUE, REMARKS

    rows = []
    for name, entry in CATALOGUE.items():
        origin = "PhysioNet" if entry.physionet else entry.available_from
        rows.append([name, entry.title, f"{entry.fs:g}", entry.labels, entry.annotator or "", entry.citation, origin])
    _print_text_table("Databases", ["name", "title", "Hz", "labels", "annotator", "cite", "from"], rows)
    _print_text_table("Remarks", ["name", "remark"], [[name, remark] for name, remark in REMARKS.items()])


_TOPICS = {
    "detectors": _list_detectors,
    "parameters": _list_parameters,
    "denoisers": _list_denoisers,
    "optimizers": _list_optimizers,
    "problems": _list_problems,
    "noises": _list_noises,
    "databases": _list_databases,
}


def list_(
    topic: Annotated[
        str | None,
        typer.Argument(help=f"One of {', '.join(_TOPICS)}; or a detector's name, for its parameters. [default: all]"),
    ] = None,
) -> None:
    """List the detectors, parameters, denoisers, optimisers, problems, noises and databases."""
    from gpuqrs.detectors.registry import DETECTORS

    if topic in DETECTORS:
        _list_parameters(str(topic))
    elif topic:
        _TOPICS[check_choice("topic", topic, [*_TOPICS, *DETECTORS])]()
    else:
        for list_topic in _TOPICS.values():
            list_topic()


def _print_workload_times() -> bool:
    """Time the GPU model's workloads on both devices, print the times or the failure, and return whether they ran."""
    from gpuqrs.jobs import gpu_speedup

    print_message("timing jobs on generated ECG, on the GPUs and on the CPU; this takes several minutes")
    try:
        timings = gpu_speedup.time_workloads(TerminalReporter())
    except GpuqrsError as error:
        print_message(f"warning: the jobs could not be timed: {error}")
        return False

    def print_times(title: str, cpu_heading: str, seconds_by_row: list[dict[str, float]]) -> None:
        """Print both devices' times and their ratio for each workload that has them."""
        rows = [
            {**timing._asdict(), "cpu": 1e3 * cpu_s, "cuda": 1e3 * seconds["cuda"], "ratio": seconds["cuda"] / cpu_s}
            for timing, seconds in zip(timings, seconds_by_row, strict=True)
            if (cpu_s := seconds.get("cpu"))
        ]
        times = {f"{cpu_heading}, ms": "cpu:,.0f", "GPU, ms": "cuda:,.0f", f"GPU ÷ {cpu_heading}": "ratio:.2f"}
        print_rows(title, rows, {"workload": "workload", "detector": "detector", **times})

    print_times("Whole jobs: --device cpu and --device cuda", "all cores", [timing.job_s for timing in timings])
    backend_title = "The backend alone: compare the ratios with the GPU model's in docs/performance.md"
    print_times(backend_title, "one core", [timing.backend_s for timing in timings])
    return True


@with_flags(Cluster.declaration("device"))
def doctor(**options: Any) -> None:
    """Report versions and devices, time jobs on a GPU and on the CPU, and check that the two agree.

    The exit status is 1 if the two disagree, or if a job fails on a GPU that is otherwise usable.
    """
    from gpuqrs.backends import get_backend
    from gpuqrs.backends.cuda import describe_installation
    from gpuqrs.jobs.auto_device import has_local_gpus
    from gpuqrs.jobs.worker.selfcheck import compare_with_cpu
    from gpuqrs.limits import core_count
    from gpuqrs.results.manifest import package_versions

    facts = {**package_versions(), "CPU cores": core_count()}
    try:
        facts.update(describe_installation())
    except DeviceError as error:
        facts["CUDA"] = str(error)
    _print_text_table("This installation", ["what", "found"], [[name, value] for name, value in facts.items()])
    device = options.get("device") or Cluster.declaration("device").default
    # The workers come first, since a GPU in exclusive-process mode admits none once this process has opened it.
    were_jobs_timed = device != "cpu" and has_local_gpus() and _print_workload_times()
    backend = get_backend(device)
    rows = [
        {
            "name": name,
            "cpu": 1000 * cpu_s,
            "cuda": gpu_s and 1000 * gpu_s,  # None without a GPU, as is the next
            "agrees": gpu_s and ("yes" if agrees else "NO"),
        }
        for name, cpu_s, gpu_s, agrees in compare_with_cpu(None if backend.name == "cpu" else backend)
    ]
    columns = {"method": "name", "CPU ms": "cpu:.1f", "CUDA ms": "cuda:.1f", "agree": "agrees"}
    print_rows("One hour of generated ECG; 50 optimiser runs of 5,000 evaluations", rows, columns)
    if backend.name == "cpu":
        print("\nNo GPU was used, so nothing was compared.")
    elif not were_jobs_timed or any(row["agrees"] == "NO" for row in rows):
        raise typer.Exit(EXIT_SOME_FAILED)
