"""From what a user calls a problem to cases, each one problem at one dimension, that workers can make."""

import functools
import hashlib
import inspect
from collections.abc import Callable, Iterator
from typing import NamedTuple

import numpy as np
import pyarrow as pa

from gpuqrs.config.search_space import Space
from gpuqrs.config.specs import Named, Study, as_named
from gpuqrs.config.variants import find_method
from gpuqrs.errors import InputError
from gpuqrs.jobs.studies.users import Users, find_users
from gpuqrs.jobs.worker.fitness import Fitness
from gpuqrs.optimize import problems
from gpuqrs.optimize.functions import REACH
from gpuqrs.optimize.objectives import is_compiled
from gpuqrs.optimize.problems import CENTRED, Problem
from gpuqrs.plugins.external import DEFAULT_TIMEOUT

DETECTOR = "detector:"
_EVALUATIONS_A_DIMENSION = 10_000
_USUAL_EVALUATIONS = {problems.RIESZ: 220_000, "detector": 400}


class Case(NamedTuple):
    """`make` takes the device."""

    name: str
    dimension: int
    make: Callable[[str], Problem]
    optimum: float | None
    precision: float
    is_compiled: bool
    fingerprint: str
    usual_evaluations: int


def _case(name: str, make: Callable[[str], Problem], fingerprint: str, family: str = "") -> Case:
    made = make("cpu")
    budget = _USUAL_EVALUATIONS.get(family, _EVALUATIONS_A_DIMENSION * made.dimension)
    return Case(
        name, made.dimension, make, made.optimum, made.precision, is_compiled(made.function), fingerprint, budget
    )


def _built_in(name: str, dimension: int, _: str) -> Problem:
    return problems.problem(name, dimension)


def _of_user(users: Users, dimension: int, bounds: tuple[float, float] | None, _: str) -> Problem:
    """A `Problem`, a function that makes one for a `dimension`, or a plain function of a position."""
    thing = users.get()
    if not isinstance(thing, Problem) and "dimension" in inspect.signature(thing).parameters:
        thing = thing(dimension=dimension)
        if not isinstance(thing, Problem):
            raise InputError(f"{users.loading.target} takes a dimension, and so must return a gpuqrs.Problem")
    if not isinstance(thing, Problem) and bounds is None:
        raise InputError(f"{users.loading.target} is no gpuqrs.Problem, so it needs --bounds LOW:HIGH")
    return thing if isinstance(thing, Problem) else Problem(thing, [bounds or (0, 0)] * dimension)


def _errors(fitness: Fitness, x: np.ndarray) -> np.ndarray:
    counts, _ = fitness.score(fitness.space.rounded(x), np.ones((len(x), 1), bool))
    return counts[:, 0, 1:].sum(axis=1)


def _of_detector(space: Space, signals: pa.Table, spec: Study, device: str) -> Problem:
    errors = functools.partial(_errors, Fitness(signals, space, spec.rules(), device))
    return Problem(errors, list(space.bounds.values()), precision=0.5, batched=True)


def is_detector(named: Named) -> bool:
    return isinstance(named.thing, str) and named.thing.startswith(DETECTOR)


def _detector_case(named: Named, spec: Study, signals: pa.Table | None) -> Case:
    detector = as_named(str(named.thing).removeprefix(DETECTOR))
    method = find_method(detector, DEFAULT_TIMEOUT, spec.species)
    space = Space.of(detector.name, method, {}, spec.ranges)
    checksums = sorted(signals["checksum"].to_pylist()) if signals else []
    digest = hashlib.sha256(repr((method.identity(), space.bounds, spec.rules(), checksums)).encode()).hexdigest()[:16]
    return _case(named.name, functools.partial(_of_detector, space, signals, spec), digest, "detector")


def _cases_of(named: Named, spec: Study, signals: pa.Table | None) -> Iterator[Case]:
    text = named.thing
    if is_detector(named):
        yield _detector_case(named, spec, signals)
    elif isinstance(text, str) and (":" not in text or problems.is_built_in(text)):
        names = problems.members(text)
        twins = [f"{name}:{CENTRED}" for name in names if name in REACH and spec.origin_bias]
        for name in (*names, *twins):
            label = named.name + name.removeprefix(text) if len(names) == 1 else name
            for dimension in spec.dimensions:
                yield _case(label, functools.partial(_built_in, name, dimension), name, name.partition(":")[0])
    else:
        users = find_users(named)
        for dimension in spec.dimensions:
            make = functools.partial(_of_user, users, dimension, spec.bounds)
            yield _case(named.name, make, f"{users.fingerprint} {spec.bounds}")


def cases_of(spec: Study, signals: pa.Table | None = None) -> list[Case]:
    """`signals` are the labelled ones, for a detector's error. Without them its case can be checked but not run."""
    found: dict[tuple[str, int], Case] = {}
    for named in dict.fromkeys(map(as_named, spec.problems)):
        for case in _cases_of(named, spec, signals):
            if found.setdefault((case.name, case.dimension), case).fingerprint != case.fingerprint:
                raise InputError(f"two problems are both called {case.name}; name them as NAME=PROBLEM")
    if spec.origin_bias and not any(name.endswith(f":{CENTRED}") for name, _ in found):
        raise InputError(f"the test for bias towards the origin needs a standard function: {', '.join(REACH)}")
    return list(found.values())
