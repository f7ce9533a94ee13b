"""Resolve the problems that a user names to cases, each one problem at one dimension, that workers can build."""

import functools
import hashlib
import inspect
from collections.abc import Callable, Iterator
from typing import NamedTuple

import numpy as np
import pyarrow as pa

from gpuqrs.config.search_space import SearchSpace
from gpuqrs.config.specs import Named, Study, parse_named
from gpuqrs.config.variants import find_method
from gpuqrs.errors import InputError
from gpuqrs.jobs.studies.searching import ProblemKind
from gpuqrs.jobs.studies.user_code import UserCode, load_user_code
from gpuqrs.jobs.worker.fitness import Fitness
from gpuqrs.optimize import problems
from gpuqrs.optimize.functions import BOX_HALF_WIDTHS
from gpuqrs.optimize.objectives import is_compiled
from gpuqrs.optimize.problems import CENTRED, Problem
from gpuqrs.results.failures import describe_failure

_DETECTOR_PREFIX = "detector:"  # the problem `detector:NAME` is that detector's errors as a function of its parameters
_EVALUATIONS_PER_DIMENSION = 10_000  # gives the default budget, except for the families below
_EVALUATIONS_BY_FAMILY = {problems.RIESZ: 220_000, "detector": 400}


class Case(NamedTuple):
    """Describe one optimisation problem at one dimension.

    `make_problem(device)` builds it on a worker. `optimum` is its lowest cost, if that is known, and costs within
    `precision` count as equal. `is_compiled` says that its objective is a kernel. A change of `fingerprint` makes the
    runs on it out of date.
    """

    name: str
    dimension: int
    make_problem: Callable[[str], Problem]
    optimum: float | None
    precision: float
    is_compiled: bool
    fingerprint: str
    default_evaluations: int
    kind: ProblemKind


def _describe_case(name: str, make_problem: Callable[[str], Problem], fingerprint: str, family: str = "") -> Case:
    """Build a problem once on the CPU, to check it and to describe it as a case."""
    problem = make_problem("cpu")
    budget = _EVALUATIONS_BY_FAMILY.get(family, _EVALUATIONS_PER_DIMENSION * problem.dimension)
    return Case(
        name,
        problem.dimension,
        make_problem,
        problem.optimum,
        problem.precision,
        is_compiled(problem.function),
        fingerprint,
        budget,
        ProblemKind.DETECTOR if family == "detector" else ProblemKind.BUILT_IN,
    )


def _make_built_in_problem(name: str, dimension: int, _device: str) -> Problem:
    """Build a built-in problem, which is the same on every device."""
    return problems.problem(name, dimension)


def _make_user_problem(code: UserCode, dimension: int, bounds: tuple[float, float] | None, _device: str) -> Problem:
    """Build a problem from a user's code.

    The code is a `Problem`, a function that takes `dimension` and returns one, or a function from a position to its
    cost. Only the last uses `bounds`, and needs them.
    """
    loaded = code.load()
    if not isinstance(loaded, Problem) and "dimension" in inspect.signature(loaded).parameters:
        loaded = loaded(dimension=dimension)
        if not isinstance(loaded, Problem):
            raise InputError(f"{code.loading.target} takes a dimension, and so must return a gpuqrs.Problem")
    if not isinstance(loaded, Problem) and bounds is None:
        raise InputError(f"{code.loading.target} is not a gpuqrs.Problem, so it needs --bounds LOW:HIGH")
    return loaded if isinstance(loaded, Problem) else Problem(loaded, [bounds or (0, 0)] * dimension)


def _outline_user_problem(dimension: int, bounds: tuple[float, float] | None, code: UserCode) -> Problem:
    """Build a user's problem, and return a copy without the user's code: only a kernel is kept as its function."""
    problem = _make_user_problem(code, dimension, bounds, "cpu")
    function = problem.function if is_compiled(problem.function) else np.sum
    return Problem(function, problem.bounds, problem.name, problem.optimum, problem.precision)


def _same_problem(problem: Problem, _device: str) -> Problem:
    """Return a problem that is the same on every device."""
    return problem


def _user_case(name: str, code: UserCode, dimension: int, bounds: tuple[float, float] | None) -> Case:
    """Check a user's problem in a child process, and return it as a case."""
    outline = code.inspect(functools.partial(_outline_user_problem, dimension, bounds))
    case = _describe_case(name, functools.partial(_same_problem, outline), f"{code.fingerprint} {bounds}")
    if case.is_compiled:
        return case
    make_problem = functools.partial(_make_user_problem, code, dimension, bounds)
    return case._replace(make_problem=make_problem, kind=ProblemKind.USER)


def _detector_errors(fitness: Fitness, positions: np.ndarray) -> np.ndarray:
    """Return a detector's FP + FN for each row of parameter values."""
    scores = fitness.score(fitness.space.round_positions(positions), np.ones((len(positions), 1), bool))
    for failure in scores.failures:
        raise InputError(describe_failure(failure))
    return scores.counts[:, 0, 1:].sum(axis=1)


def _make_detector_problem(space: SearchSpace, signals: pa.Table, spec: Study, device: str) -> Problem:
    """Build the problem of minimising a detector's errors on labelled signals."""
    objective = functools.partial(_detector_errors, Fitness(signals, space, spec.rules(), device))
    return Problem(objective, list(space.bounds.values()), precision=0.5, batched=True)


def is_detector_problem(named: Named) -> bool:
    """Return whether a problem is a detector's errors, which is written as `detector:NAME`."""
    return isinstance(named.thing, str) and named.thing.startswith(_DETECTOR_PREFIX)


def _detector_case(named: Named, spec: Study, signals: pa.Table | None) -> Case:
    """Return the case of a detector's errors, whose fingerprint covers the detector, ranges, protocol and signals."""
    detector = parse_named(str(named.thing).removeprefix(_DETECTOR_PREFIX))
    method = find_method(detector, spec.timeout, spec.species)
    space = SearchSpace.for_method(detector.name, method, {}, spec.ranges)
    checksums = sorted(signals["checksum"].to_pylist()) if signals else []
    digest = hashlib.sha256(repr((method.identity(), space.bounds, spec.rules(), checksums)).encode()).hexdigest()[:16]
    make_problem = functools.partial(_make_detector_problem, space, signals, spec)
    return _describe_case(named.name, make_problem, digest, "detector")


def _expand_problem(named: Named, spec: Study, signals: pa.Table | None) -> Iterator[Case]:
    """Yield the cases that one name stands for: a detector's errors, a built-in problem or suite, or a user's code.

    With `spec.origin_bias`, each standard function also gets a *centred* copy, whose optimum is not shifted.
    """
    target = named.thing
    if is_detector_problem(named):
        yield _detector_case(named, spec, signals)
    elif isinstance(target, str) and (":" not in target or problems.is_built_in(target)):
        names = problems.expand_suite(target)
        centred_names = [f"{name}:{CENTRED}" for name in names if name in BOX_HALF_WIDTHS and spec.origin_bias]
        for name in (*names, *centred_names):
            label = named.name + name.removeprefix(target) if len(names) == 1 else name
            for dimension in spec.dimensions:
                make_problem = functools.partial(_make_built_in_problem, name, dimension)
                yield _describe_case(label, make_problem, name, name.partition(":")[0])
    else:
        code = load_user_code(named)
        for dimension in spec.dimensions:
            yield _user_case(named.name, code, dimension, spec.bounds)


def list_cases(spec: Study, signals: pa.Table | None = None) -> list[Case]:
    """Return the distinct cases of a study.

    `signals` are the labelled signals for a detector's errors. Without them such a case can be checked but not run.
    """
    cases: dict[tuple[str, int], Case] = {}
    for named in dict.fromkeys(map(parse_named, spec.problems)):
        for case in _expand_problem(named, spec, signals):
            if cases.setdefault((case.name, case.dimension), case).fingerprint != case.fingerprint:
                raise InputError(f"two problems are both called {case.name}; name them as NAME=PROBLEM")
    if spec.origin_bias and not any(name.endswith(f":{CENTRED}") for name, _ in cases):
        raise InputError(
            f"the test for bias towards the origin needs a standard function: {', '.join(BOX_HALF_WIDTHS)}"
        )
    return list(cases.values())
