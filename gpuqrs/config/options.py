"""Provide `option` and `Spec`, with which each option of a job is declared once.

To add an option, add a field to the job's class in `specs`, and read it from the spec in the job:

    class Stress(Detecting):
        repeats: int = option(1, "How many times each noise is drawn.", ge=1)

That one line gives:

- the key `repeats` in pipeline files, and the check of its value wherever it comes from (`Spec.of`);
- the flag `gpuqrs stress --repeats`, with its help and default (`gpuqrs.cli.flags`);
- the keyword `gpuqrs.stress(..., repeats=)` (`gpuqrs.api.options`) and its documentation (`gpuqrs.api.docstrings`).

Every `--help` imports the declarations, so they must import nothing heavy, such as NumPy.
"""

import dataclasses
import difflib
import enum
from collections.abc import Callable, Iterator
from typing import Annotated, Any, Literal, Self, TypeVar, get_args, get_origin

from pydantic import BaseModel, BeforeValidator, ConfigDict, Field, ValidationError, model_validator

from gpuqrs.errors import InputError

T = TypeVar("T")
# A list, for which a single item may stand.
OneOrMany = Annotated[list[T], BeforeValidator(lambda value: value if isinstance(value, list | tuple) else [value])]


class Panel(enum.StrEnum):
    """Name the boxes that `--help` sorts flags into, in the order in which they are shown."""

    GENERAL = "Options"
    STUDY = "Study"
    DETECTORS = "Detectors"
    INPUT = "Input"
    SCORING = "Scoring"
    CLUSTER = "Where it runs"


@dataclasses.dataclass(frozen=True)
class Option:
    """Hold what the command line and the Python functions need to know about one option.

    Attributes
    ----------
    default
        The value when the option is not given.
    help
        What the option means, in sentences that suit both a flag and a keyword. They do not state the default.
    flag_help, keyword_help
        Sentences to add for only the command line, or only Python.
    default_text
        The default in words, if its value does not tell the user enough.
    flag
        The flag, if it is not the name with dashes. None keeps the option off the command line.
    metavar
        What `--help` shows in place of the value, if it is not A,B for a list, N for an int, X for a float or NAME.
    panel
        The box of `--help` that lists the flag.
    parse
        A function from the flag's text to the option's value; see `gpuqrs.config.parsing`. By default a list is split
        at commas.
    name, annotation
        The field's name and type. `Spec.options` fills them in.
    """

    default: Any
    help: str
    flag_help: str = ""
    keyword_help: str = ""
    default_text: str = ""
    flag: str | None = ""
    metavar: str = ""
    panel: Panel = Panel.GENERAL
    parse: Callable[[Any], Any] | None = None
    name: str = ""
    annotation: Any = None

    @property
    def is_list(self) -> bool:
        """Tell whether the value is a list."""
        return get_origin(self.annotation) is list

    @property
    def choices(self) -> tuple[str, ...]:
        """Return the allowed values if the type is a `Literal`, and otherwise nothing."""
        return get_args(self.annotation) if get_origin(self.annotation) is Literal else ()

    @property
    def types(self) -> list[type]:
        """Return the classes that the type mentions, outermost first: `list[int] | None` gives list and int."""
        return list(_classes_in(self.annotation))


def _classes_in(annotation: Any) -> Iterator[type]:
    """Yield the containers and item classes of a type annotation, leaving out None and unions."""
    origin = get_origin(annotation)
    if origin is Literal:
        yield str
    elif origin is Annotated:
        yield from _classes_in(get_args(annotation)[0])
    elif origin is not None:
        if origin in (list, dict, tuple):
            yield origin
        for argument in get_args(annotation):
            yield from _classes_in(argument)
    elif annotation is not type(None):
        yield annotation


def option(default: Any, help: str, **details: Any) -> Any:
    """Declare a field of a `Spec`. A default of `...` makes it required.

    `details` are attributes of `Option`, and pydantic's limits: `gt`, `ge`, `lt`, `le` and `min_length`.
    """
    limits = {key: details.pop(key) for key in ("gt", "ge", "lt", "le", "min_length") if key in details}
    field = Field(default, description=help, **limits)
    field.metadata.append(Option(default, help, **details))
    return field


class Spec(BaseModel):
    """Hold a set of options that has been checked as a whole, and cannot be changed."""

    # With defer_build, a command builds validators only for the classes that it uses.
    model_config = ConfigDict(extra="forbid", frozen=True, allow_inf_nan=False, defer_build=True)

    @classmethod
    def options(cls, *names: str) -> list[Option]:
        """Return the declarations of the named options, or of all the class's options."""
        return [cls.declaration(name) for name in names or cls.model_fields]

    @classmethod
    def declaration(cls, name: str, **changes: Any) -> Option:
        """Return one option's declaration, with any `changes` of wording that one command or function needs."""
        field = cls.model_fields[name]
        for declared in field.metadata:
            if isinstance(declared, Option):
                return dataclasses.replace(declared, name=name, annotation=field.annotation, **changes)
        raise TypeError(f"{cls.__name__}.{name} must be declared with option()")

    @model_validator(mode="before")
    @classmethod
    def _refuse_unknown_keys(cls, values: Any) -> Any:
        """Raise an error that lists the unknown keys, each with the valid key that is most like it."""
        problems = []
        for key in values if isinstance(values, dict) else ():
            if key not in cls.model_fields:
                similar = difflib.get_close_matches(key, cls.model_fields, n=1)
                problems.append(f"unknown key {key!r}" + (f" (did you mean {similar[0]!r}?)" if similar else ""))
        if problems:
            raise ValueError(f"{'; '.join(problems)}. Valid keys: {', '.join(cls.model_fields)}")
        return values

    @classmethod
    def of(cls, values: dict[str, Any], origin: str = "") -> Self:
        """Check `values` and return them as a spec. A value of None stands for the option's default.

        The `InputError` has a line for each mistake, which starts with `origin` (such as a file's name) and the key.
        """
        try:
            return cls.model_validate({key: value for key, value in values.items() if value is not None})
        except ValidationError as error:
            lines = []
            for mistake in error.errors():
                key = "".join(f"[{part}]" if isinstance(part, int) else f".{part}" for part in mistake["loc"])
                message = mistake["msg"].removeprefix("Value error, ")
                if not isinstance(mistake["input"], dict):
                    message += f", got {mistake['input']!r}"
                lines.append(": ".join(filter(None, (origin, key.lstrip("."), message))))
            raise InputError("\n".join(lines)) from None
