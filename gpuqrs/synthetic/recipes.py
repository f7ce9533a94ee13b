"""The generated kinds of noise as recipes, which a backend can follow. `noise.py` makes the same kinds in NumPy."""

import functools
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from gpuqrs.synthetic import noise


class Part(NamedTuple):
    """Gaussian noise, or so many `impulses` a second, through a `response` to an RMS of `level`; or a `sine`, in Hz."""

    response: noise.Response | None = None
    level: float = 1.0
    impulses: float = 0.0
    sine: float = 0.0


class Recipe(NamedTuple):
    """The sum of the parts, under a log-normal gain that changes about every `swell_seconds`."""

    parts: list[Part]
    swell_seconds: float = 1.0
    swell_depth: float = 0.0


def _motion(rng: np.random.Generator) -> Recipe:
    corner = rng.uniform(0.3, 2)
    swings = Part(functools.partial(noise.swing_response, corner=corner, knee=noise.KNEE), rng.uniform(0.3, 1))
    jolts = [
        Part(noise.draw_jolt_response(corner, noise.KNEE, rng), rng.uniform(0.2, 1), noise.JOLTS / 3) for _ in range(3)
    ]
    return Recipe([swings, *jolts], rng.uniform(0.5, 3), 0.4)


RECIPES: dict[str, Callable[[np.random.Generator], Recipe]] = {
    "white": lambda _: Recipe([Part()]),
    "mains": lambda _: Recipe([Part(sine=50.0)]),
    "mains60": lambda _: Recipe([Part(sine=60.0)]),
    "muscle": lambda _: Recipe([Part(noise.muscle_response)], 1.0, 0.5),
    "baseline": lambda _: Recipe([Part(noise.baseline_response)]),
    "motion": _motion,
}
