"""Settings that are checked as a whole, and those that say where work runs."""

import difflib
from typing import Annotated, Any, Literal, Self, TypeVar

from pydantic import BaseModel, BeforeValidator, ConfigDict, Field, ValidationError, model_validator

from gpuqrs import limits
from gpuqrs.errors import InputError

T = TypeVar("T")
Several = Annotated[list[T], BeforeValidator(lambda v: v if isinstance(v, list | tuple) else [v])]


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
    """A job has at most one GPU, and a worker for each of its cores."""

    queue: str | None = None
    account: str | None = None
    cores: int | None = Field(default=None, ge=1, le=1024)
    memory: str | None = None  # 2 GB a core, and 4 GB at least
    walltime: str = "01:00:00"
    gpu: bool = False
    gpu_type: str | None = None
    host: str | None = None  # where the scheduler listens; loopback unless this or `interface` is set
    interface: str | None = None
    directives: Several[str] = []
    prologue: Several[str] = []
    log_directory: str | None = None
    wait: float = Field(default=3600, gt=0)  # seconds for the first job to start

    @property
    def processes(self) -> int:
        return self.cores or (limits.FEEDERS if self.gpu or self.gpu_type else 1)


class Cluster(Spec):
    """With no `workers`, one for each core; 0 runs everything in this process."""

    device: Literal["auto", "cpu", "cuda"] = "auto"
    workers: int | None = Field(default=None, ge=0)
    scheduler: str | None = None
    slurm: Slurm | None = None
    tls: Tls | None = None

    @property
    def slurm_workers(self) -> int:
        return (self.workers or 1) * self.slurm.processes if self.slurm else 0

    @model_validator(mode="after")
    def _one_kind(self) -> Self:
        if self.scheduler and (self.slurm or self.workers is not None):
            raise ValueError("a running scheduler has its own workers; drop `workers` and `slurm`")
        if self.slurm and not self.workers:
            raise ValueError("`workers` must say how many Slurm jobs to start")
        most = limits.SLURM_WORKERS if self.slurm else limits.local_workers()
        limits.check_count("workers", self.workers or 0, most)
        return self
