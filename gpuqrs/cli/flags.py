"""Turn the options that `gpuqrs.config` declares into the flags of a command."""

import functools
import inspect
from collections.abc import Callable
from typing import Annotated, Any

import typer

from gpuqrs import limits
from gpuqrs.config import parsing
from gpuqrs.config.options import Option, Panel
from gpuqrs.runtime import processes

Command = Callable[..., None]
_METAVARS = {list: "A,B", int: "N", float: "X"}


def format_default(option: Option) -> str:
    """Return an option's default as one would type it, or an empty string if there is none to show.

    A switch that is on by default gives its own name.
    """
    if option.default_text:
        return option.default_text
    if option.default is None or option.default is False or option.default == {}:
        return ""
    if option.default is True:
        return option.name.replace("_", "-")
    values = option.default if option.is_list else [option.default]
    return ",".join(f"{value:g}" if isinstance(value, float) else str(value) for value in values)


def _to_parameter(option: Option) -> inspect.Parameter:
    """Return the parameter from which Typer makes an option's flag.

    Its value is None unless the user gives the flag, so that the spec's default applies, or a pipeline file's value.
    """
    outer_type = option.types[0]
    flag = option.flag or "--" + option.name.replace("_", "-")
    if option.default is True:
        flag += f"/--no-{flag.removeprefix('--')}"
    value_type: Any = str
    if outer_type in (list, dict):
        value_type = list[str]  # the flag can be repeated
    elif outer_type in (bool, int, float):
        value_type = outer_type
    default = format_default(option)
    sentences = [option.help, option.flag_help, f"[default: {default}]" if default else ""]
    details = typer.Option(
        flag,
        help=" ".join(filter(None, sentences)),
        metavar=None if outer_type is bool else option.metavar or _METAVARS.get(outer_type, "NAME"),
        rich_help_panel=option.panel.value,
        show_default=False,
    )
    annotation = Annotated[value_type | None, details]  # type: ignore[valid-type]
    return inspect.Parameter(option.name, inspect.Parameter.KEYWORD_ONLY, default=None, annotation=annotation)


def _parse(option: Option, value: Any) -> Any:
    """Convert what Typer read for a flag to the value that the option's keyword takes."""
    if option.parse:
        return option.parse(value)
    return parsing.split_commas(value) if option.is_list else value


def with_flags(*options: Option) -> Callable[[Command], Command]:
    """Return a decorator that gives a command a flag for each option.

    The command receives the flags that the user gave, parsed, in `**options`. An option that the command has as a
    parameter of its own gets no second flag. Of two options with one name, the later is used.
    """

    def decorate(command: Command) -> Command:
        """Wrap the command in a function whose signature, which Typer reads, includes the flags."""
        explicit = {
            name: parameter
            for name, parameter in inspect.signature(command).parameters.items()
            if parameter.kind is not inspect.Parameter.VAR_KEYWORD
        }
        flags = {option.name: option for option in options if option.flag is not None and option.name not in explicit}

        @functools.wraps(command)
        def run_command(**arguments: Any) -> None:
            """Parse the flags that were given, and run the command."""
            if 0 < (arguments.get("workers") or 0) <= limits.max_local_workers():
                processes.start_fork_server()  # a cluster is certain, so let its imports overlap with ours
            for name, option in flags.items():
                if (value := arguments.pop(name)) is not None:
                    arguments[name] = _parse(option, value)
            command(**arguments)

        by_panel = sorted(flags.values(), key=lambda option: list(Panel).index(option.panel))
        parameters = [*explicit.values(), *map(_to_parameter, by_panel)]
        vars(run_command)["__signature__"] = inspect.Signature(parameters)
        run_command.__annotations__ = {parameter.name: parameter.annotation for parameter in parameters}
        return run_command

    return decorate
