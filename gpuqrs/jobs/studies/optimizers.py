"""From what a user calls an optimiser, with its swept settings, to labelled methods that can search."""

import itertools
import math
from collections.abc import Collection, Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np

from gpuqrs import limits
from gpuqrs.config.specs import Named, as_named
from gpuqrs.errors import InputError, check_choice
from gpuqrs.jobs.studies.users import Users, find_users
from gpuqrs.optimize import external, strategies
from gpuqrs.optimize.external import CMA, MEALPY, Budget
from gpuqrs.optimize.problems import Problem, need_package
from gpuqrs.optimize.search import minimize
from gpuqrs.optimize.strategies import OPTIMIZERS
from gpuqrs.plugins.declaring import parsed


class Method(NamedTuple):
    """`name` is a built-in optimiser's or a library's, unless it is the user's. `settings` differ from `defaults`."""

    label: str
    name: str
    defaults: dict[str, Any]
    settings: dict[str, Any]
    users: Users | None = None

    @property
    def is_ours(self) -> bool:
        return self.name in OPTIMIZERS

    @property
    def fingerprint(self) -> str:
        return self.users.fingerprint if self.users else self.name

    def search(
        self, problem: Problem, runs: list[int], budget: Budget, seed: int, device: str
    ) -> tuple[np.ndarray, np.ndarray]:
        """Each run's best position, and its best cost after every `population` evaluations."""
        if self.is_ours:
            options = {"optimizer": self.name, "runs": runs, "seed": seed, "device": device, **budget._asdict()}
            found = minimize(problem, problem.bounds, **options, **self.settings)
            return found.x, found.curve
        kind = self.users.get() if self.users else external.Cma if self.name == CMA else self.name.removeprefix(MEALPY)
        seeds = [int(np.random.SeedSequence([seed, run]).generate_state(1)[0]) for run in runs]
        return external.run(kind, problem, seeds, budget, self.settings)


def _find(named: Named, direct: Collection[str]) -> Method:
    name = named.thing
    if not isinstance(name, str) or (":" in name and not name.startswith(MEALPY)):
        users = find_users(named)
        return Method(named.name, "", external.settings_of(users.get()), {}, users)
    if name.startswith(MEALPY):
        return Method(named.name, name, external.mealpy_settings(name.removeprefix(MEALPY)), {})
    name = check_choice("optimizer", CMA if name in ("cma", "cmaes") else name, [*OPTIMIZERS, CMA, *direct])
    if name == CMA:
        need_package("cma", CMA)
    return Method(
        named.name, name, external.settings_of(external.Cma) if name == CMA else strategies.settings_of(name), {}
    )


def _with(method: Method, values: Mapping[str, Any], population: int) -> Method:
    typed = {key: parsed(key, value, method.defaults[key]) for key, value in values.items()}
    typed = {k: int(v) if type(method.defaults[k]) is int and v == int(v) else v for k, v in typed.items()}
    changed = {key: value for key, value in typed.items() if value != method.defaults[key]}
    if method.is_ours:
        strategies.get_strategy(method.name, **changed).check_population(population)
    texts = (
        f"{key}={value:g}" if isinstance(value, int | float) else f"{key}={value}" for key, value in changed.items()
    )
    return method._replace(label=method.label + f"[{','.join(texts)}]" * bool(changed), settings=changed)


def methods_of(
    optimizers: Sequence[str | Named],
    sweeps: Mapping[str, Sequence[Any]],
    population: int,
    direct: Collection[str] = (),
) -> list[Method]:
    """Each optimiser with each combination of its swept settings. `direct` are further names to let through."""
    found: dict[str, Method] = {}
    for named in dict.fromkeys(map(as_named, optimizers)):
        if named.name in found or (named.name in (*OPTIMIZERS, CMA, *direct) and named.thing != named.name):
            raise InputError(f"another optimizer is called {named.name}; name yours as NAME=OPTIMIZER")
        found[named.name] = _find(named, direct)
    valid = {
        f"{prefix}{key}": None for name, own in found.items() for key in own.defaults for prefix in ("", f"{name}.")
    }
    for setting in sweeps:
        check_choice("optimizer setting", setting, valid)
    grids = {
        name: {key: sweeps.get(f"{name}.{key}", sweeps.get(key, [value])) for key, value in own.defaults.items()}
        for name, own in found.items()
    }
    limits.check_count(
        "variants of optimisers", sum(math.prod(map(len, own.values())) for own in grids.values()), limits.VARIANTS
    )
    methods = (
        _with(found[name], dict(zip(grid, values, strict=True)), population)
        for name, grid in grids.items()
        for values in itertools.product(*grid.values())
    )
    return list({method.label: method for method in methods}.values())
