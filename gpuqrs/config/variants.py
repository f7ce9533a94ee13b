"""From what a user calls a detector, with its sweeps, filters and tuned parameters, to labelled variants."""

import dataclasses
import hashlib
import itertools
import math
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from gpuqrs import limits
from gpuqrs._util.files import Folder, split_folder_and_name
from gpuqrs._util.paths import path_to_text
from gpuqrs.config.specs import Detecting, Named, parse_named
from gpuqrs.detectors.learned import Learned
from gpuqrs.detectors.registry import DETECTORS, FITTED_DETECTORS
from gpuqrs.engine.detector import Detector
from gpuqrs.engine.scanning import Chain
from gpuqrs.errors import InputError, check_choice
from gpuqrs.filters.denoisers import Denoiser
from gpuqrs.limits import DEFAULT_TIMEOUT_S
from gpuqrs.plugins import peers
from gpuqrs.plugins.annotations import AnnotationFolder
from gpuqrs.plugins.declaring import parse_parameter_value
from gpuqrs.plugins.dependencies import ABSENT_DIGEST, content_digest
from gpuqrs.plugins.external import ExternalDetector, FunctionDetector, entry_points, find_external
from gpuqrs.results.designs import read_best_designs
from gpuqrs.results.ownership import MANIFEST_FILE, TUNED_FILE
from gpuqrs.results.schemas import FUSED
from gpuqrs.species import HUMAN

Method = Detector | ExternalDetector | AnnotationFolder
NO_DENOISER = "none"


@dataclass(frozen=True)
class Variant:
    """`label`, such as `fzp+riesz[threshold=0.2]`, is what the `detector` column of results holds.

    `fitted` says that it has seen the built-in detectors' fitting data. `tuned_on` are the marks of the records
    that it was tuned on besides, or None where nobody can tell. `declared` is a digest of the files that the user
    says it depends on.
    """

    label: str
    method: Method
    denoiser: Denoiser | None = None
    fitted: bool = False
    tuned_on: tuple[int, ...] | None = None
    declared: str = ""

    @property
    def chain(self) -> Chain | None:
        """What the engine runs, for a built-in detector."""
        return Chain(self.method, self.denoiser) if isinstance(self.method, Detector) else None

    def fingerprint(self) -> str:
        identity = f"{self.method.identity()} {self.denoiser}{self.declared}"
        return hashlib.sha256(identity.encode(errors="replace")).hexdigest()[:16]

    def parameters(self) -> dict[str, Any]:
        denoiser = {"denoiser": dataclasses.asdict(self.denoiser)} if self.denoiser else {}
        return {**_origin_of(self.method), **values_of(self.method), **denoiser}


def chains_of(variants: Iterable[Variant]) -> list[Chain]:
    return [variant.chain for variant in variants if variant.chain]


def _origin_of(method: Method) -> dict[str, str]:
    if isinstance(method, FunctionDetector):
        return {"target": method.load_spec.target, "version": method.version}
    if isinstance(method, AnnotationFolder):
        return {name: str(value) for name, value in vars(method).items()}
    return {} if isinstance(method, Detector) else {"command": method.identity()}


def values_of(method: Method) -> dict[str, Any]:
    """The parameters that can be set, as they stand."""
    if isinstance(method, ExternalDetector):
        return method.description.parameters.defaults | method.keywords
    return {name: getattr(method, name) for name in method.parameter_specs()} if isinstance(method, Detector) else {}


def with_values(method: Method, values: Mapping[str, Any]) -> Method:
    """From values, or from the text of the command line."""
    if isinstance(method, Detector):
        return method.replace(**values)
    if isinstance(method, AnnotationFolder):
        return method
    defaults, _, takes_any, _ = method.description.parameters
    names = values if takes_any else [check_choice("parameter", name, defaults) for name in values]
    keywords = method.keywords | {name: parse_parameter_value(name, values[name], defaults.get(name)) for name in names}
    return method.with_keywords({name: value for name, value in keywords.items() if value != defaults.get(name)})


def find_method(named: Named, timeout: float, species: str) -> Method:
    if not isinstance(named.thing, str):
        return FunctionDetector.from_callable(named.thing, named.name, timeout)
    if named.thing in DETECTORS:
        return DETECTORS[named.thing].replace(species=species)
    method = find_external(named.thing, timeout)
    if method is None:
        check_choice("detector", named.thing, [*DETECTORS, *peers.PACKAGES, *entry_points()])
    assert method
    return method


def _by_name(detectors: Sequence[str | Named]) -> dict[str, Named]:
    found: dict[str, Named] = {}
    for named in map(parse_named, detectors):
        if named.name in (*DETECTORS, *peers.PACKAGES) and named.thing != named.name:
            raise InputError(f"{named.name} is the name of a known detector; call yours something else")
        if found.setdefault(named.name, named) != named:
            raise InputError(f"two detectors are both called {named.name}; name them as NAME=DETECTOR, or in a dict")
    return found


def _text(value: Any) -> str:
    if isinstance(value, tuple):
        return hashlib.sha256(repr(value).encode()).hexdigest()[:8]
    return (
        f"{value:.10g}" if isinstance(value, float) else str(value).lower() if isinstance(value, bool) else str(value)
    )


def label_of(name: str, default: Method, detector: Method, note: str = "") -> str:
    """The name, with the parameters that differ from its defaults. A `note` stands in for the taps."""
    usual = values_of(default)
    changed = {key: value for key, value in sorted(values_of(detector).items()) if value != usual.get(key)}
    parts = [f"filter={note}" if key == "taps" and note else f"{key}={_text(value)}" for key, value in changed.items()]
    return f"{name}[{','.join(parts)}]" if parts else name


def _sweeps(methods: Mapping[str, Method], settings: Mapping[str, Sequence[Any]]) -> dict[str, dict[str, Any]]:
    """`key` goes to every detector that has it, and `name.key` to that one alone."""
    keys = {name: list(values_of(method)) for name, method in methods.items()}
    sweeps: dict[str, dict[str, Any]] = {name: {} for name in methods}
    for setting, values in sorted(settings.items(), key=lambda item: "." in item[0]):
        owner, _, key = setting.rpartition(".")
        names = [check_choice("detector in this run", owner, methods)] if owner else list(methods)
        takers = [name for name in names if key in keys[name]]
        takers = takers or [name for name in names if len(names) == 1 and _takes_any(methods[name])]
        if not takers:
            check_choice("parameter", key, dict.fromkeys(own for name in names for own in keys[name]))
        if not len(values):
            raise InputError(f"{setting} has no value")
        for name in takers:
            sweeps[name][key] = values
    return sweeps


def _takes_any(method: Method) -> bool:
    return isinstance(method, ExternalDetector) and method.description.parameters.takes_any


def check_is_set(name: str, method: Method, also: Iterable[str] = ()) -> None:
    required = method.description.parameters.required if isinstance(method, ExternalDetector) else ()
    if lacking := [key for key in required if values_of(method)[key] is None and key not in also]:
        raise InputError(f"{name} needs its parameter {lacking[0]}; give it with --set {lacking[0]}=VALUE")


def _declared(method: Method, depends: Sequence[str]) -> str:
    if not isinstance(method, ExternalDetector):
        return ""
    home = Path(method.load_spec.target.rpartition(":")[0]).parent if isinstance(method, FunctionDetector) else Path()
    own = [str(home / path) if (home / path).exists() else path for path in method.description.declaration.depends]
    digests = {path: content_digest(path) for path in (*own, *depends)}
    for path in (path for path, digest in digests.items() if digest == ABSENT_DIGEST):
        raise InputError(f"{path}: a detector is said to depend on this, but it cannot be read")
    return "".join(sorted(digests.values()))


def expand(
    detectors: Sequence[str | Named],
    settings: Mapping[str, Sequence[Any]],
    denoisers: Sequence[str] = (),
    filters: Mapping[str, Mapping[str, Any]] | None = None,
    timeout: float = DEFAULT_TIMEOUT_S,
    species: str = HUMAN,
    depends: Sequence[str] = (),
) -> list[Variant]:
    """Every combination of detector, swept value, designed filter and denoiser."""
    asked = _by_name(detectors)
    methods = {name: find_method(named, timeout, species) for name, named in asked.items()}
    sweeps = _sweeps(methods, settings)
    takers = [name for name, method in methods.items() if hasattr(method, "taps")]
    if not methods or (filters and not takers):
        raise InputError("a designed filter needs riesz or riesz-paper" if filters else "no detector was named")
    designs = {name: filters if filters and name in takers else {"": {}} for name in methods}
    fronts = dict.fromkeys(denoisers or [NO_DENOISER])
    grid = sum(len(designs[name]) * math.prod(map(len, sweeps.get(name, {}).values())) for name in methods)
    limits.check_count("variants of detectors", grid * len(fronts), limits.MAX_VARIANTS)
    plain: dict[str, Variant] = {}
    for name, method in methods.items():
        declared, tuned_on = _declared(method, depends), () if isinstance(method, Detector) else None
        for values, (note, design) in itertools.product(
            itertools.product(*sweeps[name].values()), designs[name].items()
        ):
            detector = with_values(method, {**dict(zip(sweeps[name], values, strict=True)), **design})
            check_is_set(name, detector)
            label = path_to_text(label_of(name, method, detector, note))
            plain[label] = Variant(label, detector, None, asked[name].thing in FITTED_DETECTORS, tuned_on, declared)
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
    folder, name = split_folder_and_name(place)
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
        if Folder(place).exists(MANIFEST_FILE):
            named = {f"{d['optimizer']}-{d['order']}-{d['p']:g}": d for d in read_best_designs(place)}
        else:
            named = {Path(place).stem: read_json(place, ("coefficients",))}
        if named.keys() & found.keys():
            raise InputError(f"{place}: has a filter with the same name as another: {min(named.keys() & found.keys())}")
        found.update({name: {"taps": design["coefficients"]} for name, design in named.items()})
    return found


def variants_of(spec: Detecting) -> list[Variant]:
    variants, shared = [], (spec.timeout, spec.species, spec.depends)
    if spec.names():
        variants = expand(spec.names(), spec.set, spec.denoisers, _filters(spec.filters), *shared)
    for place in spec.params:
        tuned = read_json(
            f"{place}/{TUNED_FILE}" if Folder(place).exists(TUNED_FILE) else place, ("detector", "parameters")
        )
        settings = {key: [value] for key, value in tuned["parameters"].items()}
        if tuned.get("target", "") is None:
            raise InputError(f"{place}: tuned a function from Python; pass that, with set= these parameters")
        named = Named(tuned["detector"], tuned.get("target", tuned["detector"]))
        found = expand([named], {**({} if spec.names() else spec.set), **settings}, spec.denoisers, None, *shared)
        marks = tuple(int(mark, 16) for mark in tuned["marks"].split()) if "marks" in tuned else None
        variants += [dataclasses.replace(variant, tuned_on=marks) for variant in found]
    variants = list({variant.label: variant for variant in variants}.values())
    limits.check_count("variants of detectors", len(variants), limits.MAX_VARIANTS)
    if FUSED in spec.leads:
        check_can_fuse(variants)
    return variants
