"""Options that travel together from a command to its job. A command takes a group as one parameter."""

import dataclasses
import functools
import inspect
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

from gpuqrs import limits
from gpuqrs.cli import options as o
from gpuqrs.errors import InputError
from gpuqrs.runtime import processes


@dataclass
class Group:
    def keywords(self) -> dict[str, Any]:
        """As the job takes them."""
        return dict(vars(self))


@dataclass
class Cluster(Group):
    device: o.Device = None
    workers: o.Workers = None
    scheduler: o.Scheduler = None
    tls: o.Tls = None

    def __post_init__(self) -> None:
        if 0 < (self.workers or 0) <= limits.local_workers():  # a cluster is certain: let its imports overlap with ours
            processes.start_fork_server()

    def keywords(self) -> dict[str, Any]:
        files = o.split([self.tls]) if self.tls else None
        if files is not None and len(files) != 3:
            raise InputError(f"--tls takes three files, CA,CERT,KEY; got {self.tls!r}")
        return {**vars(self), "tls": dict(zip(("ca", "cert", "key"), files, strict=True)) if files else None}


@dataclass
class Reading(Group):
    annotator: o.Annotator = None
    fs: o.Fs = None
    mirror: o.Mirror = None
    prune: o.Prune = False


@dataclass
class Selecting(Reading):
    leads: o.Leads = None
    records: o.Records = None
    store: o.Store = None

    def keywords(self) -> dict[str, Any]:
        return {**vars(self), "leads": o.split(self.leads), "records": o.split(self.records)}


@dataclass
class Scoring(Group):
    protocol: o.Protocol = "whole"
    window: o.Window = None
    species: o.Species = "human"


@dataclass
class Detecting(Group):
    detectors: o.Detectors = None
    set: o.Settings = None
    denoisers: o.Denoisers = None
    filters: o.Filters = None
    params: o.Params = None
    timeout: o.Timeout = None
    depends: o.Depends = None
    force: o.Force = False

    def keywords(self) -> dict[str, Any]:
        lists = {"detectors": o.detectors(self.detectors), "denoisers": o.split(self.denoisers)}
        return {**vars(self), **lists, "set": o.pairs(self.set)}


def keywords(*groups: Group) -> dict[str, Any]:
    return {name: value for group in groups for name, value in group.keywords().items()}


def flattened(command: Callable[..., None]) -> Callable[..., None]:
    """The command as Typer must see it, with each group's options in place of the group."""
    own, groups = [], {}
    for parameter in inspect.signature(command).parameters.values():
        if inspect.isclass(parameter.annotation) and issubclass(parameter.annotation, Group):
            groups[parameter.name] = parameter.annotation
        else:
            own.append(parameter)
    members = {name: dataclasses.fields(group) for name, group in groups.items()}

    @functools.wraps(command)
    def call(**given: Any) -> None:
        for name, group in groups.items():
            given[name] = group(**{field.name: given.pop(field.name) for field in members[name]})
        command(**given)

    own += [
        inspect.Parameter(field.name, inspect.Parameter.KEYWORD_ONLY, default=field.default, annotation=field.type)
        for fields in members.values()
        for field in fields
    ]
    vars(call)["__signature__"] = inspect.Signature(own)
    call.__annotations__ = {parameter.name: parameter.annotation for parameter in own}
    return call
