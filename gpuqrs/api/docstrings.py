"""Write the declared options into the NumPy docstrings of the public functions."""

import inspect
import re
import textwrap
from collections.abc import Callable
from typing import Any, TypeVar

from gpuqrs.config.options import Option, Spec
from gpuqrs.config.recording import Recording
from gpuqrs.config.specs import Named

FunctionT = TypeVar("FunctionT", bound=Callable[..., Any])
_LINE_WIDTH = 100
_PATH_METAVARS = ("PATH", "FILE")


def _describe_type(option: Option) -> str:
    """Return the forms that a keyword accepts, in numpydoc's words, such as "int or list of int"."""
    types = option.types
    if option.choices:
        return "{" + ", ".join(map(repr, option.choices)) + "}"
    if Recording in types:
        return "path-like, Recording, tuple, list or dict"
    if Named in types:
        return "str, callable, list or dict" if option.is_list else "str, callable or dict"
    if types[0] is Any:
        return "object"
    if issubclass(types[0], dict | Spec):
        return "dict"
    item = "path-like" if option.metavar in _PATH_METAVARS else types[-1].__name__
    if types[0] is tuple:
        return f"tuple of {item}"
    return f"{item} or list of {item}" if option.is_list else item


def _format_entry(option: Option, is_required: bool) -> str:
    """Return an option's entry for a Parameters section: its name, type and default, and its help below them."""
    heading, sentences = f"{option.name} : {_describe_type(option)}", [option.help, option.keyword_help]
    if not is_required:
        has_value = not option.default_text and option.default not in (None, [], {})
        heading += f", default {option.default!r}" if has_value else ", optional"
    if issubclass(option.types[0], Spec):
        sentences.append(f"Its keys are {', '.join(f'`{key}`' for key in option.types[0].model_fields)}.")
    if option.default_text:
        sentences.append(f"The default is {option.default_text}.")
    text = " ".join(filter(None, sentences)).replace("`", "``")  # from Markdown's code to reStructuredText's
    return heading + "\n" + textwrap.indent(textwrap.fill(text, _LINE_WIDTH, break_on_hyphens=False), "    ")


def document_options(*options: Option) -> Callable[[FunctionT], FunctionT]:
    """Return a decorator that adds an entry for each option to the Parameters section of a function's docstring.

    The generated entries replace the one for `**options`. The function's named parameters stay first, and an entry
    that the docstring has already is kept. Of two options with one name, the later is used.
    """

    def decorate(function: FunctionT) -> FunctionT:
        """Rewrite the function's docstring, and return the same function."""
        docstring = inspect.getdoc(function)
        if docstring is None:  # python -OO
            return function
        before, heading, rest = docstring.partition("Parameters\n----------\n")
        section, blank_line, after = rest.partition("\n\n")
        entries = {entry.split()[0]: entry for entry in re.split(r"\n(?=\S)", section)}
        del entries["**options"]
        parameters = inspect.signature(function).parameters
        for name, option in {option.name: option for option in options}.items():
            is_required = name in parameters and parameters[name].default is inspect.Parameter.empty
            entries.setdefault(name, _format_entry(option, is_required))
        ordered = [entries.pop(name) for name in parameters if name in entries] + list(entries.values())
        function.__doc__ = before + heading + "\n".join(ordered) + blank_line + after
        return function

    return decorate
