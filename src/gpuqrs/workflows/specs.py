"""What can be asked of the workflows. Commands and pipeline files both fill these in."""

import difflib
import fnmatch
from typing import Annotated, Any, Literal, Self, TypeVar

from pydantic import BaseModel, BeforeValidator, ConfigDict, Field, ValidationError, model_validator

from gpuqrs import limits
from gpuqrs.detectors.external import DEFAULT_TIMEOUT
from gpuqrs.detectors.registry import DEFAULT
from gpuqrs.errors import InputError

T = TypeVar("T")
Several = Annotated[list[T], BeforeValidator(lambda v: v if isinstance(v, list | tuple) else [v])]
Protocol = Literal["whole", "ec57", "cpsc2019"]
Seed = Annotated[int, Field(ge=0, lt=2**63)]


class Spec(BaseModel):
    model_config = ConfigDict(extra="forbid", frozen=True, allow_inf_nan=False)

    @model_validator(mode="before")
    @classmethod
    def _suggest(cls, values: Any) -> Any:
        problems = []
        for key in values if isinstance(values, dict) else ():
            if key not in cls.model_fields:
                close = difflib.get_close_matches(key, cls.model_fields, n=1)
                problems.append(f"unknown key {key!r}" + (f" (did you mean {close[0]!r}?)" if close else ""))
        if problems:
            raise ValueError(f"{'; '.join(problems)}. Valid keys: {', '.join(cls.model_fields)}")
        return values

    @classmethod
    def of(cls, values: dict[str, Any], origin: str = "") -> Self:
        """Validate, leaving out what is None. Every mistake is reported by its key."""
        try:
            return cls.model_validate({key: value for key, value in values.items() if value is not None})
        except ValidationError as error:
            lines = []
            for item in error.errors():
                key = "".join(f"[{part}]" if isinstance(part, int) else f".{part}" for part in item["loc"])
                given = "" if isinstance(item["input"], dict) else f", got {item['input']!r}"
                message = item["msg"].removeprefix("Value error, ") + given
                lines.append(": ".join(filter(None, (origin, key.lstrip("."), message))))
            raise InputError("\n".join(lines)) from None


class Tls(Spec):
    ca: str
    cert: str
    key: str


class Slurm(Spec):
    """One job is one worker, with at most one GPU."""

    queue: str | None = None
    account: str | None = None
    memory: str = "4GB"
    walltime: str = "01:00:00"
    gpu: bool = False
    gpu_type: str | None = None
    host: str | None = None  # where the scheduler listens; loopback unless this or `interface` is set
    interface: str | None = None
    directives: Several[str] = []
    prologue: Several[str] = []
    log_directory: str | None = None
    wait: float = Field(default=3600, gt=0)  # seconds for the first job to start


class Cluster(Spec):
    """With no `workers`, one for each core or GPU; 0 runs everything in this process."""

    device: Literal["auto", "cpu", "cuda"] = "auto"
    workers: int | None = Field(default=None, ge=0)
    scheduler: str | None = None
    slurm: Slurm | None = None
    tls: Tls | None = None

    @model_validator(mode="after")
    def _one_kind(self) -> Self:
        if self.scheduler and (self.slurm or self.workers is not None):
            raise ValueError("a running scheduler has its own workers; drop `workers` and `slurm`")
        if self.slurm and not self.workers:
            raise ValueError("`workers` must say how many Slurm jobs to start")
        most = limits.SLURM_WORKERS if self.slurm else limits.local_workers()
        limits.check_count("workers", self.workers or 0, most)
        return self


class Reading(Spec):
    """Where records come from. A step without `sources` takes the pipeline's."""

    sources: Several[str] = []
    fs: float | None = Field(default=None, gt=0)
    annotator: str | None = None
    mirror: str | None = None
    store: str | None = None
    prune: bool = False


class Selecting(Reading):
    leads: Several[str] = Field(default=["first"], min_length=1)
    records: Several[str] = []

    def matches(self, record: str, database: str) -> bool:
        """Whether `records` has this one, as RECORD or DATABASE/RECORD, with or without wildcards."""
        pairs = (
            (wanted, name) for wanted in self.records for name in [record, *[f"{database}/{record}"] * ("/" in wanted)]
        )
        return any(name == wanted or fnmatch.fnmatchcase(name, wanted) for wanted, name in pairs)


class Detecting(Selecting):
    detectors: Several[str] = []
    set: dict[str, Several[Any]] = {}
    denoisers: Several[str] = []
    filters: Several[str] = []
    params: Several[str] = []
    protocol: Protocol = "whole"
    timeout: float = Field(default=DEFAULT_TIMEOUT, gt=0)

    def names(self) -> list[str]:
        return self.detectors or (["riesz"] if self.filters else [] if self.params else [DEFAULT])


class Evaluate(Detecting):
    pass


class Stress(Detecting):
    noise: Several[str] = Field(default=["motion", "muscle", "baseline", "mains"], min_length=1)
    noise_fs: float | None = Field(default=None, gt=0)
    snr: Several[Annotated[float, Field(ge=-100, le=200)]] = Field(default=[24, 18, 12, 6, 0, -6], min_length=1)
    schedule: Literal["continuous", "nst"] = "continuous"
    seed: Seed = 0


class Denoise(Selecting):
    """The study of Wang et al. (2015). `seconds` = 0 takes whole records."""

    denoisers: Several[str] = Field(default=["fzp", "fzp-paper", "rl", "gl", "bzp", "azp"], min_length=1)
    nu: Several[float] = [-k / 10 for k in range(1, 11)]
    noise: Several[str] = Field(default=["mains", "muscle", "white"], min_length=1)
    seconds: float = Field(default=10, ge=0)
    seed: Seed = 0


class Design(Spec):
    optimizers: Several[str] = Field(default=["mrfo", "abc", "fpa"], min_length=1)
    orders: Several[int] = Field(default=[22], min_length=1)
    p: Several[float] = Field(default=[0.5], min_length=1)
    runs: int = Field(default=50, ge=1, le=limits.DESIGN_RUNS)
    population: int = Field(default=50, ge=2, le=limits.DESIGN_POPULATION)
    evaluations: int = Field(default=220_000, ge=2, le=limits.DESIGN_EVALUATIONS)
    set: dict[str, Several[float]] = {}
    seed: Seed = 0


class Tune(Selecting):
    detector: str = DEFAULT
    bounds: dict[str, tuple[float, float]] = {}
    set: dict[str, Any] = {}
    optimizer: str = "mrfo"
    population: int = Field(default=20, ge=2, le=limits.TUNE_POPULATION)
    evaluations: int = Field(default=400, ge=2, le=limits.TUNE_EVALUATIONS)
    holdout: float = Field(default=0.3, gt=0, lt=1)
    protocol: Protocol = "whole"
    seed: Seed = 0
