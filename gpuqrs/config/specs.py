"""Declare the options of each job. Flags, Python keywords and pipeline keys all derive from these classes.

`gpuqrs.config.options` explains the declarations. A job receives an instance of its class, called its spec.
"""

import fnmatch
import os
import re
from collections.abc import Callable
from dataclasses import dataclass
from typing import Annotated, Any, Literal

from pydantic import Field, GetPydanticSchema
from pydantic_core import core_schema

from gpuqrs import limits
from gpuqrs.config import defaults, parsing
from gpuqrs.config.options import OneOrMany, Panel, Spec, option
from gpuqrs.config.recording import Recording
from gpuqrs.readers.catalogue import SUBSETS
from gpuqrs.scoring.protocols import MATCH_WINDOW_S, Protocol, get_protocol
from gpuqrs.species import HUMAN, SPEED_FACTORS

INGEST_DEVICE = "cpu"  # the default `device` of `ingest`, which computes nothing on a GPU
_NAME_PREFIX = re.compile(r"([\w.+\- ]+)=(.+)", re.DOTALL)


@dataclass(frozen=True)
class Named:
    """Pair a detector, optimiser or problem with the name that results give it.

    `thing` is the text that identifies it, such as "riesz" or "file.py:function", or the function or class itself.
    """

    name: str
    thing: str | Callable[..., Any]

    def __repr__(self) -> str:
        return f"{self.name}={self.thing if isinstance(self.thing, str) else '<function>'}"


def parse_named(detector: str | Named) -> Named:
    """Parse `NAME=TEXT` into a `Named`.

    Text without that prefix is its own name. So is the path of an existing file or folder, even if it has an `=`.
    """
    if isinstance(detector, Named):
        return detector
    is_path = os.path.exists(detector.partition("/*.")[0])  # noqa: PTH110
    parts = None if is_path else _NAME_PREFIX.fullmatch(detector)
    return Named(parts[1].strip(), parts[2].strip()) if parts else Named(detector, detector)


def _text_or(object_type: type) -> GetPydanticSchema:
    """Return an annotation that makes a field accept text or an instance of `object_type`.

    `model_dump`, and so the manifest, gets such an instance's repr.
    """

    def check(value: Any) -> Any:
        """Return the value unchanged if it has one of the two types."""
        if not isinstance(value, str | object_type):
            raise ValueError("Input should be a valid string")
        return value

    def describe(value: Any) -> str:
        """Return text as it is, and an object's repr."""
        return value if isinstance(value, str) else repr(value)

    serializer = core_schema.plain_serializer_function_ser_schema(describe)
    return GetPydanticSchema(lambda *_: core_schema.no_info_plain_validator_function(check, serialization=serializer))


Nameable = Annotated[str | Named, _text_or(Named)]

# Options that several jobs have, though none of them inherits from another.
_SEED = option(0, "The seed of every random choice.", ge=0, lt=2**63)
_TIMEOUT = option(
    limits.DEFAULT_TIMEOUT_S,
    "How many seconds a detector that is not built in may take for one signal.",
    metavar="S",
    panel=Panel.DETECTORS,
    gt=0,
)
_OPTIMIZER_RUNS = option(50, "How many times each optimiser runs on each problem.", ge=1, le=limits.MAX_DESIGN_RUNS)
_OPTIMIZER_POPULATION = option(50, "The size of each run's population.", ge=2, le=limits.MAX_DESIGN_POPULATION)
_OPTIMIZER_SETTINGS = option(
    {},
    "Set an optimiser's setting, or sweep it over a list of values.",
    flag_help="For example abc.limit=50 or de.weight=0.5,0.8.",
    keyword_help='For example `{"de.weight": [0.5, 0.8]}`.',
    metavar="KEY=VALUE",
    parse=parsing.parse_sweeps,
)
_PARAMETER_RANGES = option(
    {},
    "The detector's parameters to search, each with its range.",
    flag_help="For example threshold=0.1:0.6. Repeat the flag for each parameter.",
    keyword_help='For example `{"threshold": (0.1, 0.6)}`.',
    default_text="the ranges that `gpuqrs list parameters` shows",
    flag="--range",
    metavar="KEY=LOW:HIGH",
    parse=parsing.parse_ranges,
)


class Reading(Spec):
    """Say where records come from, and how they are read. A pipeline step without `sources` takes the pipeline's."""

    sources: OneOrMany[Annotated[str | Recording, _text_or(Recording)]] = option(
        [],
        "The records: files, folders, stores, or database names such as mitdb. NAME=PATH names a folder's database.",
        keyword_help="A source may also be a `Recording`, or a tuple `(signal, fs, beats)`. In a dict, each key names"
        " a folder's database or a recording.",
        flag="--source",
        metavar="SOURCE",
        panel=Panel.INPUT,
        parse=list,
    )
    fs: float | None = option(
        None, "The sampling rate in hertz of files that do not state it.", metavar="HZ", panel=Panel.INPUT, gt=0
    )
    annotator: str | None = option(
        None,
        "The extension of the files that hold the reference beats, or `none` to read no reference.",
        default_text="atr, ecg, qrs or beats.csv",
        metavar="EXT",
        panel=Panel.INPUT,
    )
    mirror: str | None = option(
        None,
        "The URL to download databases from.",
        default_text="GPUQRS_MIRROR if that is set, or PhysioNet",
        metavar="URL",
        panel=Panel.INPUT,
    )
    store: str | None = option(
        None,
        "The Zarr store that the sources are packed into.",
        default_text="`store` in the result folder",
        metavar="PATH",
        panel=Panel.INPUT,
    )
    prune: bool = option(
        False, "Treat missing files as deleted for good, and remove what came from them.", panel=Panel.INPUT
    )

    def recordings(self) -> list[Recording]:
        """Return the sources that are in memory."""
        return [source for source in self.sources if isinstance(source, Recording)]


class Ingest(Reading):
    """Hold the options of `ingest`, which packs records into a store."""

    force: bool = option(False, "Read records again even if they have not changed. This repairs a damaged store.")


class Selecting(Reading):
    """Add the options that choose among the sources' records and leads."""

    leads: OneOrMany[str] = option(
        [defaults.LEAD],
        "The leads to use: their names, `first` (the first ECG lead), `all` (each by itself) or `fused` (all"
        " together).",
        panel=Panel.INPUT,
        min_length=1,
    )
    records: OneOrMany[str] = option(
        [],
        "The records to use: their names, which may have wildcards, or mitdb's subsets ds1, ds2 and unpaced.",
        default_text="all",
        panel=Panel.INPUT,
    )

    def leads_to_read(self) -> list[str] | None:
        """Return the leads whose samples the job reads, or None if it reads every channel."""
        return self.leads

    def matches(self, record: str, database: str) -> bool:
        """Tell whether `records` selects a record: as RECORD or DATABASE/RECORD, by wildcards, or by a subset.

        An empty `records` matches nothing here, although it stands for all records; the caller must check for it.
        """
        for pattern in self.records:
            if record in SUBSETS.get(pattern.removeprefix(f"{database}/"), ()):
                return True
            names = [record, f"{database}/{record}"] if "/" in pattern else [record]
            if any(name == pattern or fnmatch.fnmatchcase(name, pattern) for name in names):
                return True
        return False


class Scoring(Selecting):
    """Add the options that say how beats are scored. A result folder holds one choice of these."""

    protocol: Literal["whole", "ec57", "cpsc2019", "labelled"] = option(
        defaults.PROTOCOL,
        "The part of each record to score: `whole`, `ec57` (from 5:00 on), `cpsc2019` (all but the first and last"
        " 0.5 s) or `labelled` (from the first label to the last).",
        panel=Panel.SCORING,
    )
    window: float | None = option(
        None,
        "How many seconds a detection may lie from the reference beat that it matches.",
        default_text=f"the protocol's, usually {MATCH_WINDOW_S:g} for a human",
        metavar="S",
        panel=Panel.SCORING,
    )
    species: str = option(
        HUMAN, f"Whose heart it is, which scales every time constant: {', '.join(SPEED_FACTORS)}.", panel=Panel.INPUT
    )

    def rules(self) -> Protocol:
        """Return the scoring protocol, with its matching window filled in."""
        return get_protocol(self.protocol, self.window, self.species)

    def scoring_settings(self) -> dict[str, Any]:
        """Return the settings that all the scores in one result folder must share."""
        return {"protocol": self.protocol, "species": self.species, "window": self.rules().window}


class Detecting(Scoring):
    """Add the options that choose the detectors and their variants."""

    detectors: OneOrMany[Nameable] = option(
        [],
        "The detectors to run: names from `gpuqrs list detectors`, file.py:function, exec:COMMAND, or folders of"
        " annotation files. NAME= in front of one gives it that name in the results.",
        keyword_help="A function takes `(signal, fs)` and returns sample indices; see also `plugin`. It may be a"
        " closure or come from a notebook's cell, and runs as a copy in another process. A dict's keys are names.",
        default_text=defaults.DETECTOR,
        flag="--detector",
        panel=Panel.DETECTORS,
        parse=parsing.split_detectors,
    )
    set: dict[str, OneOrMany[Any]] = option(
        {},
        "Set a parameter of the detectors, your own included, or sweep it over a list of values.",
        flag_help="For example threshold=0.2,0.3, or for one detector riesz.p=0.4.",
        keyword_help='For example `{"threshold": [0.2, 0.3], "riesz.p": 0.4}`.',
        metavar="KEY=VALUE",
        panel=Panel.DETECTORS,
        parse=parsing.parse_sweeps,
    )
    denoisers: OneOrMany[str] = option(
        [],
        "Run each detector after each of these denoisers: names from `gpuqrs list denoisers`, with any settings as in"
        " fzp:nu=-0.5, or `none`.",
        flag="--denoiser",
        panel=Panel.DETECTORS,
    )
    filters: OneOrMany[str] = option(
        [],
        "Run the Riesz detectors with the filters from `design`: its result folder, or a file that it exported.",
        flag="--filter",
        metavar="PATH",
        panel=Panel.DETECTORS,
        parse=list,
    )
    params: OneOrMany[str] = option(
        [],
        "Also run the detector that `tune` fitted: its result folder, or the tuned.json in it.",
        metavar="PATH",
        panel=Panel.DETECTORS,
        parse=list,
    )
    timeout: float = _TIMEOUT
    depends: OneOrMany[str] = option(
        [],
        "A file or folder that your own detectors depend on. When it changes, they run again.",
        metavar="PATH",
        panel=Panel.DETECTORS,
        parse=list,
    )
    force: bool = option(False, "Run the detectors again even where they have results.", panel=Panel.DETECTORS)

    def names(self) -> list[str | Named]:
        """Return the detectors to run beside the tuned ones in `params`.

        If none is named, that is `riesz` if there are `filters`, none if there are `params`, and otherwise the default.
        """
        if self.detectors:
            return self.detectors
        if self.filters:
            return ["riesz"]
        return [] if self.params else [defaults.DETECTOR]


class Evaluate(Detecting):
    """Hold the options of `evaluate`, which runs detectors over records and scores them."""

    # Without the beats, only the scores come back from the device.
    beats: bool = option(True, "Keep every beat. Keeping only the scores makes a large sweep quicker and far smaller.")
    labels: bool = option(
        True, "Give each beat its class, and list episodes. Leaving these out makes a sweep of `learned` much quicker."
    )


class Stress(Detecting):
    """Hold the options of `stress`, which scores detectors on records with noise added."""

    noise: OneOrMany[str] = option(
        ["motion", "muscle", "baseline", "mains"],
        "The noises to add: kinds from `gpuqrs list noises`, noise recordings, or a folder of them.",
        min_length=1,
    )
    noise_fs: float | None = option(
        None, "The sampling rate in hertz of noise files that do not state it.", metavar="HZ", gt=0
    )
    snr: OneOrMany[Annotated[float, Field(ge=-100, le=200)]] = option(
        [24, 18, 12, 6, 0, -6], "The signal-to-noise ratios in dB.", min_length=1
    )
    schedule: Literal["continuous", "nst"] = option(
        "continuous", "When the noise is on: `continuous`, or `nst` (from 5:00 on, for two minutes in every four)."
    )
    seed: int = _SEED


class Denoise(Selecting):
    """Hold the options of the denoising study, which compares denoisers as Wang et al. (2015) did."""

    denoisers: OneOrMany[str] = option(
        ["fzp", "fzp-paper", "rl", "gl", "bzp", "azp"],
        "Denoisers from `gpuqrs list denoisers`, with any settings as in fzp:nu=-0.5.",
        flag="--denoiser",
        min_length=1,
    )
    nu: OneOrMany[float] = option(
        [-k / 10 for k in range(1, 11)], "The fractional orders of fzp to sweep.", panel=Panel.STUDY
    )
    noise: OneOrMany[str] = option(
        ["mains", "muscle", "white"],
        "The noises to add: mains, mains60, muscle or white.",
        panel=Panel.STUDY,
        min_length=1,
    )
    seconds: float = option(
        10, "How many seconds of each signal to use; 0 uses all of it.", metavar="S", panel=Panel.STUDY, ge=0
    )
    seed: int = _SEED


class Design(Spec):
    """Hold the options of `design`, which searches for Riesz filters."""

    optimizers: OneOrMany[Nameable] = option(
        ["mrfo", "abc", "fpa"],
        "The optimisers to compare, from `gpuqrs list optimizers`.",
        flag="--optimizer",
        min_length=1,
    )
    orders: OneOrMany[int] = option([22], "The filter orders, which must be even.", flag="--order", min_length=1)
    p: OneOrMany[float] = option([0.5], "The fractional orders of the derivative, from 0.1 to 1.", min_length=1)
    runs: int = _OPTIMIZER_RUNS
    population: int = _OPTIMIZER_POPULATION
    evaluations: int = option(
        220_000, "How many times each run may evaluate the cost function.", ge=2, le=limits.MAX_DESIGN_EVALUATIONS
    )
    set: dict[str, OneOrMany[Any]] = _OPTIMIZER_SETTINGS
    seed: int = _SEED


class Study(Scoring):
    """Hold the options of `study`, which compares optimisers on problems.

    The sources, and how they are scored, matter only to a problem that is a detector's errors.
    """

    problems: OneOrMany[Nameable] = option(
        [],
        "The problems to minimise: names from `gpuqrs list problems`, or file.py:name. detector:NAME is that"
        " detector's errors on the labelled sources.",
        keyword_help="A problem may also be a `Problem`, or a plain function of a position, which needs `bounds`. A"
        " dict's keys are names.",
        flag="--problem",
    )
    optimizers: OneOrMany[Nameable] = option(
        ["mrfo", "de", "pso"],
        "The optimisers to compare: names from `gpuqrs list optimizers`, or file.py:Class.",
        keyword_help="An optimiser may also be an ask-and-tell class. A dict's keys are names.",
        flag="--optimizer",
        min_length=1,
    )
    dimensions: OneOrMany[int] = option(
        [10], "The dimensions of the problems that do not fix their own.", flag="--dimension", min_length=1
    )
    runs: int = _OPTIMIZER_RUNS
    population: int = _OPTIMIZER_POPULATION
    evaluations: int | None = option(
        None,
        "How many times each run may evaluate the problem.",
        default_text="10,000 for each dimension",
        ge=2,
        le=limits.MAX_DESIGN_EVALUATIONS,
    )
    set: dict[str, OneOrMany[Any]] = _OPTIMIZER_SETTINGS
    bounds: tuple[float, float] | None = option(
        None,
        "The lowest and highest value in every dimension, for a problem that is a plain function of your own.",
        metavar="LOW:HIGH",
        parse=parsing.parse_range,
    )
    ranges: dict[str, tuple[float, float]] = _PARAMETER_RANGES
    timeout: float = option(
        limits.DEFAULT_TIMEOUT_S,
        "How many seconds your own optimiser and problem may take from one call of the problem to the next, and your"
        " own detector for one signal.",
        metavar="S",
        gt=0,
    )
    origin_bias: bool = option(False, "Also run each standard function with its optimum at the origin.")
    imports: OneOrMany[str] = option(
        [],
        "Add runs that were made elsewhere, from a CSV or Parquet file.",
        flag="--import",
        metavar="FILE",
        parse=list,
    )
    seed: int = _SEED


class Tune(Scoring):
    """Hold the options of `tune`, which fits a detector's parameters to labelled records."""

    detector: Nameable = option(
        defaults.DETECTOR,
        "The detector: a name from `gpuqrs list detectors`, file.py:function or exec:COMMAND.",
        keyword_help="It may also be a function, as in `evaluate`, or a dict from a name to one detector.",
        panel=Panel.DETECTORS,
    )
    timeout: float = _TIMEOUT
    bounds: dict[str, tuple[float, float]] = _PARAMETER_RANGES
    set: dict[str, Any] = option(
        {}, "Hold a parameter fixed at this value.", metavar="KEY=VALUE", parse=parsing.parse_fixed_values
    )
    optimizer: str = option("mrfo", "The optimiser that searches: mrfo, mrfo-paper, abc, fpa, de or pso.")
    population: int = option(20, "How many parameter sets are tried at once.", ge=2, le=limits.MAX_TUNE_POPULATION)
    evaluations: int = option(400, "How many parameter sets each run tries.", ge=2, le=limits.MAX_TUNE_EVALUATIONS)
    runs: int = option(
        1, "How many independent searches to make, side by side. The best is kept.", ge=1, le=limits.MAX_TUNE_RUNS
    )
    folds: int | None = option(
        None,
        "Cross-validate in this many folds instead of holding patients out, and fit on all of them.",
        ge=2,
        le=limits.MAX_TUNE_FOLDS,
    )
    patients: str | None = option(
        None, "A CSV file of record,patient rows, which keeps each patient's records together.", metavar="FILE"
    )
    holdout: float = option(0.3, "The fraction of the patients that is held out, to check the fit on.", gt=0, lt=1)
    seed: int = _SEED

    def leads_to_read(self) -> None:
        """Ask for every channel, since a tuning takes the fingerprints of them all to recognise its records later."""
