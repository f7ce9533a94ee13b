"""The commands that describe this installation."""

from typing import Annotated, Any

import typer

from gpuqrs.cli.console import SOME_FAILED, print_table, say, show
from gpuqrs.cli.flags import with_flags
from gpuqrs.config import defaults
from gpuqrs.config.cluster import Cluster
from gpuqrs.errors import DeviceError, check_choice
from gpuqrs.report.tables import Table


def _plain(title: str, headings: list[str], rows: list[list[Any]]) -> None:
    show(Table(title, headings, [[*map(str, row)] for row in rows], [True] * len(headings)), wrap=True)


def _first_line(thing: Any) -> str:
    return (thing.__doc__ or "").strip().splitlines()[0]


def _detectors() -> None:
    from gpuqrs.detectors.registry import DETECTORS
    from gpuqrs.plugins import external, peers

    rows = [
        [
            name + " (default)" * (name == defaults.DETECTOR),
            "The same, as printed." if name.endswith("-paper") else _first_line(method),
        ]
        for name, method in DETECTORS.items()
    ]
    rows += [[name, f"From the {package} package."] for name, package in peers.PACKAGES.items()]
    _plain("Detectors", ["name", "what"], rows + [list(pair) for pair in external.entry_points().items()])


def _parameters(*names: str) -> None:
    from gpuqrs.detectors.registry import DETECTORS

    for name in names or [name for name in DETECTORS if not name.endswith("-paper")]:
        shown = [own for own in dict.fromkeys((name, f"{name}-paper")) if own in DETECTORS]
        rows = []
        for key, spec in DETECTORS[name].specs().items():
            values = [getattr(DETECTORS[own], key) for own in shown]
            choices = (
                ", ".join(spec.allowed) if isinstance(values[0], str) else " to ".join(f"{v:g}" for v in spec.allowed)
            )
            tuned = "{:g}:{:g}".format(*spec.tune) if spec.tune else ""
            rows.append([key, *(f"{v:.4g}" if isinstance(v, float) else v for v in values), choices, tuned, spec.help])
        _plain(f"Parameters of {name}", ["name", *shown, "allowed", "tuned over", "meaning"], rows)


def _denoisers() -> None:
    from gpuqrs.filters.denoisers import DENOISERS

    _plain("Denoisers; settings follow the name, as in fzp:nu=-0.5", ["name", "what"], [*map(list, DENOISERS.items())])


def _optimizers() -> None:
    from gpuqrs.optimize import external
    from gpuqrs.optimize.exact import DIRECT
    from gpuqrs.optimize.external import CMA, MEALPY, Cma
    from gpuqrs.optimize.strategies import OPTIMIZERS, settings_of

    rows = [
        [name, " ".join(f"{key}={value:g}" for key, value in settings_of(name).items()), _first_line(build)]
        for name, build in {**OPTIMIZERS, **DIRECT}.items()
    ]
    rows.append(
        [CMA, " ".join(f"{key}={value:g}" for key, value in external.settings_of(Cma).items()), _first_line(Cma)]
    )
    rows.append([f"{MEALPY}NAME", "", "Any of mealpy's, such as mealpy:GWO or mealpy:L_SHADE."])
    _plain("Optimizers and direct designs", ["name", "settings", "what"], rows)


def _problems() -> None:
    from gpuqrs.optimize.functions import REACH

    rows = [[name, f"Within ±{reach:g}, shifted and rotated."] for name, reach in REACH.items()]
    rows += [
        ["NAME:shifted, :centred, :plain", "One of those without the rotation, the shift, or both."],
        ["standard", "All of those."],
        ["riesz, riesz:ORDER:P", "The filter design of Nayak et al. (2020)."],
        ["bbob, bbob:NUMBER:INSTANCE", "The 24 BBOB functions, or one of them, less their optimal values."],
        ["detector:NAME", "A detector's FP + FN on the labelled records of --source."],
    ]
    _plain("Problems", ["name", "what"], rows)


def _noises() -> None:
    from gpuqrs.synthetic.noise import MODELS

    _plain("Generated noises", ["name", "what"], [[name, _first_line(model)] for name, model in MODELS.items()])


def _databases() -> None:
    from gpuqrs.readers.catalogue import CATALOGUE, REMARKS

    rows = [
        [name, d.title, f"{d.fs:g}", d.labels, d.annotator or "", d.citation, "PhysioNet" if d.physionet else d.where]
        for name, d in CATALOGUE.items()
    ]
    _plain("Databases", ["name", "title", "Hz", "labels", "annotator", "cite", "from"], rows)
    _plain("Remarks", ["name", "remark"], [*map(list, REMARKS.items())])


_TOPICS = {
    "detectors": _detectors,
    "parameters": _parameters,
    "denoisers": _denoisers,
    "optimizers": _optimizers,
    "problems": _problems,
    "noises": _noises,
    "databases": _databases,
}


def list_(
    topic: Annotated[
        str | None, typer.Argument(help=f"{', '.join(_TOPICS)}, or a detector's name. Default: all.")
    ] = None,
) -> None:
    """Show detectors, parameters, denoisers, optimisers, problems, noises and databases."""
    from gpuqrs.detectors.registry import DETECTORS

    if topic in DETECTORS:
        _parameters(str(topic))
        return
    for name in [check_choice("topic", topic, [*_TOPICS, *DETECTORS])] if topic else _TOPICS:
        _TOPICS[name]()


def _show_gain() -> None:
    from gpuqrs.jobs import gpu_speedup

    say("timing whole jobs on every core, without the GPUs and with them; this takes a few minutes")
    rows = [{**own._asdict(), "gain": own.cpu_seconds / own.gpu_seconds} for own in gpu_speedup.measure()]
    columns = {
        "job": "job",
        "--device cpu, s": "cpu_seconds:.2f",
        "--device auto, s": "gpu_seconds:.2f",
        "gain": "gain:.1f",
    }
    print_table("Whole jobs on generated ECG", rows, columns)


@with_flags(Cluster.declaration("device"))
def doctor(**options: Any) -> None:
    """Report versions and devices; compare CUDA with the CPU, and measure what it gains."""
    from gpuqrs.backends import get_backend
    from gpuqrs.backends.cuda import inventory
    from gpuqrs.jobs.worker.selfcheck import compare
    from gpuqrs.limits import core_count
    from gpuqrs.results.manifest import package_versions

    facts = {**package_versions(), "CPU cores": core_count()}
    try:
        facts.update(inventory())
    except DeviceError as error:
        facts["CUDA"] = str(error)
    _plain("This installation", ["what", "found"], [*map(list, facts.items())])
    backend = get_backend(options.get("device") or Cluster.declaration("device").default)
    rows = [
        {"name": name, "cpu": 1000 * cpu, "cuda": gpu and 1000 * gpu, "agrees": gpu and ("yes" if agrees else "NO")}
        for name, cpu, gpu, agrees in compare(None if backend.name == "cpu" else backend)
    ]
    columns = {"method": "name", "CPU ms": "cpu:.1f", "CUDA ms": "cuda:.1f", "agree": "agrees"}
    print_table("One hour of generated ECG; 50 optimiser runs of 5,000 evaluations", rows, columns)
    if backend.name == "cpu":
        print("\nNo GPU was used, so nothing was compared.")
    if any(row["agrees"] == "NO" for row in rows):
        raise typer.Exit(SOME_FAILED)
    if backend.name != "cpu":
        _show_gain()
