"""Replace a page's `<!-- commands -->` with a reference of every command, generated from the Typer app."""

import itertools
import re
from collections.abc import Iterator

import typer
from sphinx.application import Sphinx
from typer.core import TyperArgument, TyperCommand, TyperGroup, TyperOption

from gpuqrs import cli

_MARKER = "<!-- commands -->"
Parameter = TyperArgument | TyperOption


def _escape(help_text: str) -> str:
    """Escape what Markdown would take for emphasis or HTML, except in code spans."""
    return re.sub(r"`[^`]*`|([*<])", lambda found: f"\\{found[1]}" if found[1] else found[0], help_text)


def _format_syntax(parameter: Parameter) -> str:
    """Return an argument or a flag as one types it, such as `SOURCE...` or `--out DIR`."""
    if isinstance(parameter, TyperArgument):
        name = parameter.metavar or parameter.opts[0].upper()
        return f"{name}..." if parameter.nargs == -1 else name
    flags = " / ".join([*parameter.opts, *parameter.secondary_opts])
    return flags if parameter.is_flag else f"{flags} {parameter.metavar or str(parameter.name).upper()}"


def _format_entry(parameter: Parameter) -> str:
    """Return an argument or a flag with its help, as an item of a definition list."""
    help_text = _escape(" ".join((parameter.help or "").split()))
    default = parameter.default
    if parameter.required:
        help_text += " [required]"
    elif default is True:
        help_text += f" [default: {parameter.opts[0].removeprefix('--')}]"
    elif default is not None and default is not False:  # a flag from `gpuqrs.config` has its default in its help
        help_text += f" [default: {default}]"
    return f"`{_format_syntax(parameter)}`\n: {help_text}"


def _format_usage(name: str, command: TyperCommand) -> str:
    """Return a code block that shows a command with its arguments and required flags."""
    words = ["gpuqrs", name]
    for parameter in command.params:
        if parameter.required:
            words.append(_format_syntax(parameter))
        elif isinstance(parameter, TyperArgument):
            words.append(f"[{_format_syntax(parameter)}]")
    if any(isinstance(parameter, TyperOption) and not parameter.required for parameter in command.params):
        words.append("[OPTIONS]")
    return f"```text\n{' '.join(words)}\n```"


def _format_command(name: str, command: TyperCommand) -> Iterator[str]:
    """Yield the paragraphs of a command's section, with its flags grouped as `--help` groups them."""
    yield f"### gpuqrs {name}"
    yield _format_usage(name, command)
    yield _escape(command.help or "")
    panels: dict[str, list[str]] = {}
    for parameter in command.params:
        default_panel = "Arguments" if isinstance(parameter, TyperArgument) else "Options"
        panels.setdefault(parameter.rich_help_panel or default_panel, []).append(_format_entry(parameter))
    for panel, entries in panels.items():
        yield f"```{{rubric}} {panel}\n```"
        yield from entries


def _format_reference(root: TyperGroup) -> Iterator[str]:
    """Yield the paragraphs of the whole reference."""
    yield _escape(root.help or "")
    yield from map(_format_entry, root.params)
    for panel, commands in itertools.groupby(root.commands.items(), key=lambda item: item[1].rich_help_panel):
        yield f"## {panel}"
        for name, command in commands:
            yield from _format_command(name, command)


def _insert_reference(app: Sphinx, docname: str, source: list[str]) -> None:
    """Put the reference in place of the marker, if the page has it."""
    if _MARKER in source[0]:
        app.env.note_reread()  # Sphinx cannot tell when a command has changed
        source[0] = source[0].replace(_MARKER, "\n\n".join(_format_reference(typer.main.get_command(cli.app))))


def setup(app: Sphinx) -> dict[str, bool]:
    """Register the extension with Sphinx."""
    app.connect("source-read", _insert_reference)
    return {"parallel_read_safe": True}
