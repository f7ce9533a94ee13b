"""List the public surface. formats/surface-*.txt hold what this gave at each release."""

import inspect

import pydantic
import typer

import gpuqrs
from gpuqrs.cli import app


def _keys(model):
    """Yield a pydantic model's keys, with those of nested models as `outer.inner`."""
    for name, field in model.model_fields.items():
        yield name
        for inner in (field.annotation, *getattr(field.annotation, "__args__", ())):
            if isinstance(inner, type) and issubclass(inner, pydantic.BaseModel):
                yield from (f"{name}.{key}" for key in _keys(inner))


def surface(pipeline, schemas, detectors):
    """Yield one line for each name, argument, flag, key and column that a user's program may rely on."""
    for name in gpuqrs.__all__:
        yield f"python {name}"
        member = getattr(gpuqrs, name)
        parameters = inspect.signature(member).parameters.values() if inspect.isfunction(member) else ()
        for position, parameter in enumerate(parameters):
            passed_as = position if parameter.kind == parameter.POSITIONAL_OR_KEYWORD else parameter.kind.description
            default = "" if parameter.default is parameter.empty else f" = {parameter.default!r}"
            yield f"python {name} {parameter.name} ({passed_as}){default}"
    for name, command in typer.main.get_command(app).commands.items():
        yield from (f"command {name} {flag}" for parameter in command.params for flag in parameter.opts)
    yield from (f"pipeline {key}" for key in _keys(pipeline))
    yield from (f"column {name}.{field.name} {field.type}" for name, schema in schemas.items() for field in schema)
    yield from (f"parameter {name}.{key}" for name, detector in detectors.items() for key in detector.parameter_specs())
