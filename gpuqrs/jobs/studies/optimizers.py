"""Resolve the optimisers that a user names, with their swept settings, to labelled variants that can search."""

import importlib
import itertools
import math
from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from gpuqrs import limits
from gpuqrs.config.specs import Named, parse_named
from gpuqrs.errors import InputError, check_choice
from gpuqrs.jobs.studies.user_code import UserCode, load_user_code
from gpuqrs.optimize import external, strategies
from gpuqrs.optimize.external import CMA_NAME, MEALPY_PREFIX, Budget
from gpuqrs.optimize.problems import Problem, require_package
from gpuqrs.optimize.search import minimize
from gpuqrs.optimize.strategies import OPTIMIZERS
from gpuqrs.plugins.declaring import parse_parameter_value


@dataclass(frozen=True, repr=False)
class _OpaqueDefault:
    """Stand for a setting's default that is no plain value, and so stays in the process that loaded the user's code."""

    text: str

    def __repr__(self) -> str:
        return self.text


def _is_plain(value: Any) -> bool:
    """Return whether a value is made only of numbers, text and None, so that any process can unpickle it."""
    if type(value) in (tuple, list, dict):
        return all(map(_is_plain, value.items() if isinstance(value, dict) else value))
    return value is None or type(value) in (bool, int, float, str) or isinstance(value, np.number | np.bool_)


def _user_settings(code: UserCode) -> dict[str, Any]:
    """Load a user's optimiser, and return its settings with their defaults."""
    defaults = external.ask_and_tell_settings(code.load())
    return {name: value if _is_plain(value) else _OpaqueDefault(repr(value)) for name, value in defaults.items()}


class OptimizerVariant(NamedTuple):
    """Represent one optimiser with one choice of its settings.

    `label` is what the `optimizer` column of results holds. `name` is a built-in optimiser's or a library's, and is
    empty if there is `user_code` instead. `settings` holds only the values that differ from `defaults`.
    """

    label: str
    name: str
    defaults: dict[str, Any]
    settings: dict[str, Any]
    user_code: UserCode | None = None

    @property
    def is_built_in(self) -> bool:
        """Return whether this is one of gpuqrs's own optimisers, which run on a backend."""
        return self.name in OPTIMIZERS

    @property
    def fingerprint(self) -> str:
        """Return the text whose change makes runs out of date: a digest of the user's code, or else the name."""
        return self.user_code.fingerprint if self.user_code else self.name

    def prepare(self) -> bool:
        """Load or compile the optimiser's code, and return whether it advances all its runs together."""
        if self.user_code:
            return bool(getattr(self.user_code.load(), "batched", False))
        if self.is_built_in:
            self.search(Problem(np.sum, [(0, 1)] * 2), [0], Budget(4, 16), 0, "cpu")
        elif self.name == CMA_NAME:
            importlib.import_module("cma")
        else:
            external.mealpy_class(self.name.removeprefix(MEALPY_PREFIX))
        return self.is_built_in

    def search(
        self, problem: Problem, runs: list[int], budget: Budget, seed: int, device: str
    ) -> tuple[np.ndarray, np.ndarray]:
        """Make the numbered runs, and return each one's best position and its best cost after each population."""
        if self.is_built_in:
            options = {"optimizer": self.name, "runs": runs, "seed": seed, "device": device, **budget._asdict()}
            result = minimize(problem, problem.bounds, **options, **self.settings)
            return result.x, result.curve
        if self.user_code:
            implementation = self.user_code.load()
        else:
            implementation = external.CmaEs if self.name == CMA_NAME else self.name.removeprefix(MEALPY_PREFIX)
        seeds = [int(np.random.SeedSequence([seed, run]).generate_state(1)[0]) for run in runs]
        return external.run_optimizer(implementation, problem, seeds, budget, self.settings)


def _find_optimizer(named: Named, direct_methods: Collection[str]) -> OptimizerVariant:
    """Resolve a user's code, a mealpy optimiser, CMA-ES or a built-in name to a variant with its default settings."""
    name = named.thing
    if not isinstance(name, str) or (":" in name and not name.startswith(MEALPY_PREFIX)):
        code = load_user_code(named)
        return OptimizerVariant(named.name, "", code.inspect(_user_settings), {}, code)
    if name.startswith(MEALPY_PREFIX):
        return OptimizerVariant(named.name, name, external.mealpy_settings(name.removeprefix(MEALPY_PREFIX)), {})
    name = check_choice(
        "optimizer", CMA_NAME if name in ("cma", "cmaes") else name, [*OPTIMIZERS, CMA_NAME, *direct_methods]
    )
    if name == CMA_NAME:
        require_package("cma", CMA_NAME)
    return OptimizerVariant(
        named.name,
        name,
        external.ask_and_tell_settings(external.CmaEs) if name == CMA_NAME else strategies.default_settings(name),
        {},
    )


def _with_settings(optimizer: OptimizerVariant, values: Mapping[str, Any], population: int) -> OptimizerVariant:
    """Return an optimiser with these settings, and with those that differ from the defaults added to its label."""
    typed = {key: parse_parameter_value(key, value, optimizer.defaults[key]) for key, value in values.items()}
    typed = {
        key: int(value) if type(optimizer.defaults[key]) is int and value == int(value) else value
        for key, value in typed.items()
    }
    changed = {key: value for key, value in typed.items() if value != optimizer.defaults[key]}
    if optimizer.is_built_in:
        strategies.get_strategy(optimizer.name, **changed).check_population(population)
    assignments = (
        f"{key}={value:g}" if isinstance(value, int | float) else f"{key}={value}" for key, value in changed.items()
    )
    suffix = f"[{','.join(assignments)}]" if changed else ""
    return optimizer._replace(label=optimizer.label + suffix, settings=changed)


def expand_optimizers(
    optimizers: Sequence[str | Named],
    sweeps: Mapping[str, Sequence[Any]],
    population: int,
    direct_methods: Collection[str] = (),
) -> list[OptimizerVariant]:
    """Return a variant of each optimiser for each combination of its swept settings.

    The sweep `key` applies to every optimiser that has that setting, and `name.key` to that one alone.
    `direct_methods` are further names to accept, of methods that solve a problem without searching.
    """
    by_name: dict[str, OptimizerVariant] = {}
    for named in dict.fromkeys(map(parse_named, optimizers)):
        if named.name in by_name or (
            named.name in (*OPTIMIZERS, CMA_NAME, *direct_methods) and named.thing != named.name
        ):
            raise InputError(f"another optimizer is called {named.name}; name yours as NAME=OPTIMIZER")
        by_name[named.name] = _find_optimizer(named, direct_methods)
    valid_settings = {
        f"{prefix}{key}": None
        for name, optimizer in by_name.items()
        for key in optimizer.defaults
        for prefix in ("", f"{name}.")
    }
    for setting in sweeps:
        check_choice("optimizer setting", setting, valid_settings)
    grids = {
        name: {key: sweeps.get(f"{name}.{key}", sweeps.get(key, [value])) for key, value in optimizer.defaults.items()}
        for name, optimizer in by_name.items()
    }
    limits.check_count(
        "variants of optimisers",
        sum(math.prod(map(len, grid.values())) for grid in grids.values()),
        limits.MAX_VARIANTS,
    )
    variants = (
        _with_settings(by_name[name], dict(zip(grid, values, strict=True)), population)
        for name, grid in grids.items()
        for values in itertools.product(*grid.values())
    )
    return list({variant.label: variant for variant in variants}.values())
