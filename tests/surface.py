"""Lists the public surface. formats/surface-*.txt hold what this gave at each release."""

import inspect

import pydantic
import typer

import gpuqrs
from gpuqrs.cli import app


def _keys(model):
    for name, field in model.model_fields.items():
        yield name
        for inner in (field.annotation, *getattr(field.annotation, "__args__", ())):
            if isinstance(inner, type) and issubclass(inner, pydantic.BaseModel):
                yield from (f"{name}.{key}" for key in _keys(inner))


def surface(pipeline, schemas, detectors):
    """One line for each thing that a user's program may rely on."""
    for name in gpuqrs.__all__:
        yield f"python {name}"
        thing = getattr(gpuqrs, name)
        for place, p in enumerate(inspect.signature(thing).parameters.values() if inspect.isfunction(thing) else ()):
            where = place if p.kind == p.POSITIONAL_OR_KEYWORD else p.kind.description
            yield f"python {name} {p.name} ({where})" + f" = {p.default!r}" * (p.default is not p.empty)
    for name, command in typer.main.get_command(app).commands.items():
        yield from (f"command {name} {flag}" for parameter in command.params for flag in parameter.opts)
    yield from (f"pipeline {key}" for key in _keys(pipeline))
    yield from (f"column {name}.{field.name} {field.type}" for name, schema in schemas.items() for field in schema)
    yield from (f"parameter {name}.{key}" for name, detector in detectors.items() for key in detector.specs())
