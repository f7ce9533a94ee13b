"""Expand the detectors that a user names, with their sweeps, filters and tuned parameters, into labelled variants."""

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
from gpuqrs._util.signals import FUSED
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
from gpuqrs.results.ownership import MANIFEST_FILE, TUNED_FILE
from gpuqrs.species import HUMAN

# A way to get a signal's beats: a built-in detector, a user's function or program, or files of finished annotations
Method = Detector | ExternalDetector | AnnotationFolder
NO_DENOISER = "none"


@dataclass(frozen=True)
class Variant:
    """Hold a detector with one value for each of its parameters, and the denoiser, if any, that runs before it.

    `label`, such as `fzp+riesz[threshold=0.2]`, is what the `detector` column of results holds. `fitted` says that the
    detector has seen the built-in detectors' fitting data. `tuned_on` holds the content fingerprints of the records
    that it was also tuned on, or None if these are unknown. `dependency_digest` covers the files that the user says it
    depends on.
    """

    label: str
    method: Method
    denoiser: Denoiser | None = None
    fitted: bool = False
    tuned_on: tuple[int, ...] | None = None
    dependency_digest: str = ""

    @property
    def chain(self) -> Chain | None:
        """Return the detector and denoiser as the engine runs them, or None if the detector is not built in."""
        return Chain(self.method, self.denoiser) if isinstance(self.method, Detector) else None

    def fingerprint(self) -> str:
        """Return a digest of the detector, its parameters, its denoiser and its declared dependencies.

        Result folders store it, and compute again the rows whose stored fingerprint differs.
        """
        identity = f"{self.method.identity()} {self.denoiser}{self.dependency_digest}"
        return hashlib.sha256(identity.encode(errors="replace")).hexdigest()[:16]

    def parameters(self) -> dict[str, Any]:
        """Return what a manifest records of this variant: the detector's origin, its parameters and the denoiser's."""
        denoiser = {"denoiser": dataclasses.asdict(self.denoiser)} if self.denoiser else {}
        return {**_describe_origin(self.method), **parameter_values(self.method), **denoiser}


def list_chains(variants: Iterable[Variant]) -> list[Chain]:
    """Return the engine's chain for each variant of a built-in detector, leaving out the other variants."""
    return [variant.chain for variant in variants if variant.chain]


def _describe_origin(method: Method) -> dict[str, str]:
    """Return where an external detector's function, program or annotations come from; a built-in one gives {}."""
    if isinstance(method, FunctionDetector):
        return {"target": method.load_spec.target, "version": method.version}
    if isinstance(method, AnnotationFolder):
        return {name: str(value) for name, value in vars(method).items()}
    return {} if isinstance(method, Detector) else {"command": method.identity()}


def parameter_values(method: Method) -> dict[str, Any]:
    """Return the current value of each parameter of a detector that a user can set."""
    if isinstance(method, ExternalDetector):
        return method.description.parameters.defaults | method.keywords
    return {name: getattr(method, name) for name in method.parameter_specs()} if isinstance(method, Detector) else {}


def with_parameters(method: Method, values: Mapping[str, Any]) -> Method:
    """Return a detector with some parameters changed. Each value may also be its text from the command line.

    An external detector keeps only the values that differ from its defaults, so that setting a default does not change
    its fingerprint. A folder of annotations has no parameters, and is returned as it is.
    """
    if isinstance(method, Detector):
        return method.replace(**values)
    if isinstance(method, AnnotationFolder):
        return method
    defaults, _, takes_any, _ = method.description.parameters
    names = values if takes_any else [check_choice("parameter", name, defaults) for name in values]
    keywords = method.keywords | {name: parse_parameter_value(name, values[name], defaults.get(name)) for name in names}
    return method.with_keywords({name: value for name, value in keywords.items() if value != defaults.get(name)})


def find_method(named: Named, timeout_s: float, species: str) -> Method:
    """Return the detector that a user's text or function stands for, or raise `InputError` with the known names.

    `timeout_s` applies only to an external detector, and `species` only to a built-in one.
    """
    if not isinstance(named.thing, str):
        return FunctionDetector.from_callable(named.thing, named.name, timeout_s)
    if named.thing in DETECTORS:
        return DETECTORS[named.thing].replace(species=species)
    method = find_external(named.thing, timeout_s)
    if method is None:
        check_choice("detector", named.thing, [*DETECTORS, *peers.PACKAGES, *entry_points()])
    assert method
    return method


def _index_by_name(detectors: Sequence[str | Named]) -> dict[str, Named]:
    """Return the detectors by name, refusing a name that two share or that is taken from a built-in or peer one."""
    by_name: dict[str, Named] = {}
    for named in map(parse_named, detectors):
        if named.name in (*DETECTORS, *peers.PACKAGES) and named.thing != named.name:
            raise InputError(f"{named.name} is the name of a known detector; call yours something else")
        if by_name.setdefault(named.name, named) != named:
            raise InputError(f"two detectors are both called {named.name}; name them as NAME=DETECTOR, or in a dict")
    return by_name


def _format_value(value: Any) -> str:
    """Return a parameter's value as a label shows it. A tuple, such as a filter's taps, becomes a short digest."""
    if isinstance(value, tuple):
        return hashlib.sha256(repr(value).encode()).hexdigest()[:8]
    if isinstance(value, float):
        return f"{value:.10g}"
    return str(value).lower() if isinstance(value, bool) else str(value)


def make_label(name: str, default: Method, detector: Method, filter_name: str = "") -> str:
    """Return `name` followed by the parameters in which `detector` differs from `default`, as `riesz[threshold=0.2]`.

    With a `filter_name`, changed taps are shown as `filter=NAME` instead of as their digest.
    """
    defaults = parameter_values(default)
    changed = {key: value for key, value in sorted(parameter_values(detector).items()) if value != defaults.get(key)}
    parts = [
        f"filter={filter_name}" if key == "taps" and filter_name else f"{key}={_format_value(value)}"
        for key, value in changed.items()
    ]
    return f"{name}[{','.join(parts)}]" if parts else name


def _assign_settings(methods: Mapping[str, Method], settings: Mapping[str, Sequence[Any]]) -> dict[str, dict[str, Any]]:
    """Return, for each detector's name, the values that `settings` gives to each of its parameters.

    A setting `KEY` goes to every detector that has that parameter. `NAME.KEY` goes to that detector alone, and takes
    precedence. A function with `**kwargs` gets a key that it does not list only as `NAME.KEY`, or if it is the only
    detector.
    """
    keys = {name: list(parameter_values(method)) for name, method in methods.items()}
    sweeps: dict[str, dict[str, Any]] = {name: {} for name in methods}
    for setting, values in sorted(settings.items(), key=lambda item: "." in item[0]):
        prefix, _, key = setting.rpartition(".")
        names = [check_choice("detector in this run", prefix, methods)] if prefix else list(methods)
        recipients = [name for name in names if key in keys[name]]
        recipients = recipients or [name for name in names if len(names) == 1 and _takes_any_keyword(methods[name])]
        if not recipients:
            check_choice("parameter", key, dict.fromkeys(known for name in names for known in keys[name]))
        if not len(values):
            raise InputError(f"{setting} has no value")
        for name in recipients:
            sweeps[name][key] = values
    return sweeps


def _takes_any_keyword(method: Method) -> bool:
    """Return whether a detector is an external one that accepts parameters of any name."""
    return isinstance(method, ExternalDetector) and method.description.parameters.takes_any


def check_required_parameters(name: str, method: Method, exempt: Iterable[str] = ()) -> None:
    """Raise `InputError` if an external detector has no value for a required parameter that is not in `exempt`."""
    required = method.description.parameters.required if isinstance(method, ExternalDetector) else ()
    if unset := [key for key in required if parameter_values(method)[key] is None and key not in exempt]:
        raise InputError(f"{name} needs its parameter {unset[0]}; give it with --set {unset[0]}=VALUE")


def _digest_dependencies(method: Method, depends: Sequence[str]) -> str:
    """Return the joined digests of the files that an external detector is said to depend on, or "" for another kind.

    These are the paths in `depends` and those in the detector's own declaration. A declared path is looked for first
    beside the function's file, and then in the current folder.
    """
    if not isinstance(method, ExternalDetector):
        return ""
    folder = Path(method.load_spec.target.rpartition(":")[0]).parent if isinstance(method, FunctionDetector) else Path()
    declared = [
        str(folder / path) if (folder / path).exists() else path for path in method.description.declaration.depends
    ]
    digests = {path: content_digest(path) for path in (*declared, *depends)}
    for path, digest in digests.items():
        if digest == ABSENT_DIGEST:
            raise InputError(f"{path}: a detector is said to depend on this, but it cannot be read")
    return "".join(sorted(digests.values()))


def expand_variants(
    detectors: Sequence[str | Named],
    settings: Mapping[str, Sequence[Any]],
    denoisers: Sequence[str] = (),
    filters: Mapping[str, Mapping[str, Any]] | None = None,
    timeout_s: float = DEFAULT_TIMEOUT_S,
    species: str = HUMAN,
    depends: Sequence[str] = (),
) -> list[Variant]:
    """Return a variant for every combination of detector, swept value, designed filter and denoiser.

    `settings` maps `KEY` or `NAME.KEY` to a parameter's values. `filters` maps a designed filter's name to the
    parameters that select it, and applies to the detectors that have `taps`. `depends` lists files that every external
    detector depends on. Combinations with the same label count once, and the denoiser varies slowest.
    """
    requested = _index_by_name(detectors)
    methods = {name: find_method(named, timeout_s, species) for name, named in requested.items()}
    sweeps = _assign_settings(methods, settings)
    names_with_taps = [name for name, method in methods.items() if hasattr(method, "taps")]
    if not methods or (filters and not names_with_taps):
        raise InputError("a designed filter needs riesz or riesz-paper" if filters else "no detector was named")
    # A detector that gets no designed filter has one unnamed design, which changes no parameter.
    designs = {name: filters if filters and name in names_with_taps else {"": {}} for name in methods}
    denoiser_texts = dict.fromkeys(denoisers or [NO_DENOISER])
    grid_size = sum(len(designs[name]) * math.prod(map(len, sweeps.get(name, {}).values())) for name in methods)
    limits.check_count("variants of detectors", grid_size * len(denoiser_texts), limits.MAX_VARIANTS)
    without_denoiser: dict[str, Variant] = {}
    for name, method in methods.items():
        dependency_digest = _digest_dependencies(method, depends)
        tuned_on = () if isinstance(method, Detector) else None
        is_fitted = requested[name].thing in FITTED_DETECTORS
        combinations = itertools.product(*sweeps[name].values())
        for values, (filter_name, design) in itertools.product(combinations, designs[name].items()):
            detector = with_parameters(method, {**dict(zip(sweeps[name], values, strict=True)), **design})
            check_required_parameters(name, detector)
            label = path_to_text(make_label(name, method, detector, filter_name))
            without_denoiser[label] = Variant(label, detector, None, is_fitted, tuned_on, dependency_digest)
    variants = []
    for text, variant in itertools.product(denoiser_texts, without_denoiser.values()):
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
    """Raise `InputError` unless every variant is of the learned detector, the only one that can fuse leads."""
    unable = [variant.label for variant in variants if not isinstance(variant.method, Learned)]
    if unable:
        raise InputError(f"only the learned detector can fuse leads, not {', '.join(unable)}")


def _read_json_object(path: str, required_keys: tuple[str, ...]) -> dict[str, Any]:
    """Read a JSON object from a path or URL, and raise `InputError` if it is missing or lacks a required key."""
    folder, name = split_folder_and_name(path)
    try:
        content = folder.read_json(name)
    except FileNotFoundError as error:
        raise InputError(f"{path}: {error.strerror}") from error
    if not isinstance(content, dict) or not set(required_keys) <= content.keys():
        raise InputError(f"{path}: must be a JSON object with {', '.join(required_keys)}")
    return content


def _read_filters(paths: list[str]) -> dict[str, dict[str, Any]]:
    """Read designed filters, and map each one's name to the detector parameter, `taps`, that selects it.

    A result folder of `design` gives its best designs, named OPTIMIZER-ORDER-P. A JSON file gives one filter, named
    after the file.
    """
    filters: dict[str, dict[str, Any]] = {}
    for path in paths:
        if Folder(path).exists(MANIFEST_FILE):
            from gpuqrs.results.designs import read_best_designs  # it imports Arrow, which `detect` does without

            designs = {f"{row['optimizer']}-{row['order']}-{row['p']:g}": row for row in read_best_designs(path)}
        else:
            designs = {Path(path).stem: _read_json_object(path, ("coefficients",))}
        if repeated := designs.keys() & filters.keys():
            raise InputError(f"{path}: has a filter with the same name as another: {min(repeated)}")
        filters.update({name: {"taps": design["coefficients"]} for name, design in designs.items()})
    return filters


def list_variants(spec: Detecting) -> list[Variant]:
    """Return every variant that a job asks for: of its named detectors, and then of the tuned ones in `spec.params`.

    Each entry of `spec.params` is a result folder of `tune`, or the JSON file in one. `spec.set` applies to the tuned
    detectors only if no detector is named, and never overrides a tuned value. Of two variants with the same label, the
    later one is kept.
    """
    variants, shared_arguments = [], (spec.timeout, spec.species, spec.depends)
    if spec.names():
        variants = expand_variants(
            spec.names(), spec.set, spec.denoisers, _read_filters(spec.filters), *shared_arguments
        )
    for path in spec.params:
        tuned_file = f"{path}/{TUNED_FILE}" if Folder(path).exists(TUNED_FILE) else path
        tuned = _read_json_object(tuned_file, ("detector", "parameters"))
        tuned_settings = {key: [value] for key, value in tuned["parameters"].items()}
        if tuned.get("target", "") is None:
            raise InputError(
                f"{path}: the tuned detector was a function passed from Python, which cannot be loaded from this file;"
                " pass that function as the detector, and these parameters with set="
            )
        named = Named(tuned["detector"], tuned.get("target", tuned["detector"]))
        settings = tuned_settings if spec.names() else {**spec.set, **tuned_settings}
        tuned_variants = expand_variants([named], settings, spec.denoisers, None, *shared_arguments)
        tuned_on = tuple(int(digits, 16) for digits in tuned["marks"].split()) if "marks" in tuned else None
        variants += [dataclasses.replace(variant, tuned_on=tuned_on) for variant in tuned_variants]
    variants = list({variant.label: variant for variant in variants}.values())
    limits.check_count("variants of detectors", len(variants), limits.MAX_VARIANTS)
    if FUSED in spec.leads:
        check_can_fuse(variants)
    return variants
