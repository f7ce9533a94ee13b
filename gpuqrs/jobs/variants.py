"""From what a user calls a detector, with its sweeps, filters and tuned parameters, to labelled variants."""

import dataclasses
import hashlib
import itertools
import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from gpuqrs import limits
from gpuqrs._files import Folder, folder_and_name
from gpuqrs._paths import as_text
from gpuqrs.detectors.learned import Learned
from gpuqrs.detectors.registry import DETECTORS, FITTED
from gpuqrs.engine.detector import Detector
from gpuqrs.engine.scanning import Chain
from gpuqrs.errors import InputError, check_choice
from gpuqrs.filters.denoisers import Denoiser
from gpuqrs.jobs.design import best_designs
from gpuqrs.jobs.specs import Detecting, Named
from gpuqrs.plugins import peers
from gpuqrs.plugins.annotations import AnnotationFolder
from gpuqrs.plugins.external import DEFAULT_TIMEOUT, Function, entry_points, find_external
from gpuqrs.results.ownership import MANIFEST, TUNED
from gpuqrs.results.schemas import FUSED
from gpuqrs.species import HUMAN

Method = Detector | Function | AnnotationFolder
NO_DENOISER = "none"


@dataclass(frozen=True)
class Variant:
    """`label`, such as `fzp+riesz[threshold=0.2]`, is what the `detector` column of results holds.

    `fitted` says that it has seen the built-in detectors' fitting data. `tuned_on` are the marks of the records
    that it was tuned on besides, or None where nobody can tell.
    """

    label: str
    method: Method
    denoiser: Denoiser | None = None
    fitted: bool = False
    tuned_on: tuple[int, ...] | None = None

    @property
    def chain(self) -> Chain | None:
        """What the engine runs, for a built-in detector."""
        return Chain(self.method, self.denoiser) if isinstance(self.method, Detector) else None

    def fingerprint(self) -> str:
        return hashlib.sha256(f"{self.method.identity()} {self.denoiser}".encode(errors="replace")).hexdigest()[:16]

    def parameters(self) -> dict[str, Any]:
        denoiser = {"denoiser": dataclasses.asdict(self.denoiser)} if self.denoiser else {}
        own = {k: str(v) if k == "path" else v for k, v in vars(self.method).items() if k not in ("payload", "paths")}
        return {**own, **denoiser}


def _find_method(named: Named, timeout: float, species: str) -> Method:
    if not isinstance(named.detector, str):
        return Function.of(named.detector, named.name, timeout)
    if named.detector in DETECTORS:
        return DETECTORS[named.detector].replace(species=species)
    method = find_external(named.detector, timeout)
    if method is None:
        check_choice("detector", named.detector, [*DETECTORS, *peers.PACKAGES, *entry_points()])
    assert method
    return method


def _by_name(detectors: Sequence[str | Named]) -> dict[str, Named]:
    found: dict[str, Named] = {}
    for named in (Named(own, own) if isinstance(own, str) else own for own in detectors):
        if named.name in (*DETECTORS, *peers.PACKAGES) and named.detector != named.name:
            raise InputError(f"{named.name} is the name of a known detector; call yours something else")
        if found.setdefault(named.name, named) != named:
            raise InputError(f"two detectors are both called {named.name}; name them in a dict")
    return found


def _text(value: Any) -> str:
    if isinstance(value, tuple):
        return hashlib.sha256(repr(value).encode()).hexdigest()[:8]
    return (
        f"{value:.10g}" if isinstance(value, float) else str(value).lower() if isinstance(value, bool) else str(value)
    )


def label_of(name: str, default: Detector, detector: Detector, note: str = "") -> str:
    """The name, with the parameters that differ from its defaults. A `note` stands in for the taps."""
    changed = [key for key in sorted(detector.specs()) if getattr(detector, key) != getattr(default, key)]
    parts = [
        f"filter={note}" if key == "taps" and note else f"{key}={_text(getattr(detector, key))}" for key in changed
    ]
    return f"{name}[{','.join(parts)}]" if parts else name


def _sweeps(methods: Mapping[str, Method], settings: Mapping[str, Sequence[Any]]) -> dict[str, dict[str, Any]]:
    """`key` goes to every detector that has it, and `name.key` to that one alone."""
    built_in = {name: method.specs() for name, method in methods.items() if isinstance(method, Detector)}
    sweeps: dict[str, dict[str, Any]] = {name: {} for name in built_in}
    for setting, values in sorted(settings.items(), key=lambda item: "." in item[0]):
        owner, _, key = setting.rpartition(".")
        names = [check_choice("built-in detector in this run", owner, built_in)] if owner else list(built_in)
        check_choice("parameter", key, dict.fromkeys(k for name in names for k in built_in[name]))
        if not len(values):
            raise InputError(f"{setting} has no value")
        for name in names:
            if key in built_in[name]:
                sweeps[name][key] = values
    return sweeps


def expand(
    detectors: Sequence[str | Named],
    settings: Mapping[str, Sequence[Any]],
    denoisers: Sequence[str] = (),
    filters: Mapping[str, Mapping[str, Any]] | None = None,
    timeout: float = DEFAULT_TIMEOUT,
    species: str = HUMAN,
) -> list[Variant]:
    """Every combination of detector, swept value, designed filter and denoiser."""
    asked = _by_name(detectors)
    methods = {name: _find_method(named, timeout, species) for name, named in asked.items()}
    sweeps = _sweeps(methods, settings)
    takers = [name for name, method in methods.items() if hasattr(method, "taps")]
    if not methods or (filters and not takers):
        raise InputError("a designed filter needs riesz or riesz-paper" if filters else "no detector was named")
    designs = {name: filters if filters and name in takers else {"": {}} for name in methods}
    fronts = dict.fromkeys(denoisers or [NO_DENOISER])
    grid = sum(len(designs[name]) * math.prod(map(len, sweeps.get(name, {}).values())) for name in methods)
    limits.check_count("variants of detectors", grid * len(fronts), limits.VARIANTS)
    plain: dict[str, Variant] = {}
    for name, method in methods.items():
        if not isinstance(method, Detector):
            plain[name] = Variant(as_text(name), method)
            continue
        for values, (note, design) in itertools.product(
            itertools.product(*sweeps[name].values()), designs[name].items()
        ):
            detector = method.replace(**{**dict(zip(sweeps[name], values, strict=True)), **design})
            label = as_text(label_of(name, method, detector, note))
            plain[label] = Variant(label, detector, fitted=asked[name].detector in FITTED, tuned_on=())
    variants = []
    for text, variant in itertools.product(fronts, plain.values()):
        if text == NO_DENOISER:
            variants.append(variant)
        elif isinstance(variant.method, AnnotationFolder):
            raise InputError(f"{variant.label} holds finished annotations, so no denoiser can go in front of it")
        else:
            variants.append(
                dataclasses.replace(variant, label=f"{text}+{variant.label}", denoiser=Denoiser.parse(text))
            )
    return variants


def check_can_fuse(variants: Sequence[Variant]) -> None:
    unable = [variant.label for variant in variants if not isinstance(variant.method, Learned)]
    if unable:
        raise InputError(f"only the learned detector can fuse leads, not {', '.join(unable)}")


def read_json(place: str, keys: tuple[str, ...]) -> dict[str, Any]:
    folder, name = folder_and_name(place)
    try:
        content = folder.read_json(name)
    except FileNotFoundError as error:
        raise InputError(f"{place}: {error.strerror}") from error
    if not isinstance(content, dict) or not set(keys) <= content.keys():
        raise InputError(f"{place}: must be a JSON object with {', '.join(keys)}")
    return content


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
        variants = expand(spec.names(), spec.set, spec.denoisers, _filters(spec.filters), spec.timeout, spec.species)
    for place in spec.params:
        tuned = read_json(f"{place}/{TUNED}" if Folder(place).exists(TUNED) else place, ("detector", "parameters"))
        settings = {key: [value] for key, value in tuned["parameters"].items()}
        found = expand(
            [tuned["detector"]],
            {**({} if spec.names() else spec.set), **settings},
            spec.denoisers,
            species=spec.species,
        )
        marks = tuple(int(mark, 16) for mark in tuned["marks"].split()) if "marks" in tuned else None
        variants += [dataclasses.replace(variant, tuned_on=marks) for variant in found]
    variants = list({variant.label: variant for variant in variants}.values())
    limits.check_count("variants of detectors", len(variants), limits.VARIANTS)
    if FUSED in spec.leads:
        check_can_fuse(variants)
    return variants
