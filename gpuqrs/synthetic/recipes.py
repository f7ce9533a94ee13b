"""Describe each kind of generated noise as a recipe that a backend can follow.

`noise.py` generates the same kinds in NumPy.
"""

import functools
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from gpuqrs.synthetic import noise


class Component(NamedTuple):
    """Describe one component of a noise: a source, which is Gaussian by default, and an optional filter."""

    response: noise.Response | None = None  # the filter, if there is one
    rms: float = 1.0  # after that filter
    impulses_per_s: float = 0.0  # if not 0, the source is random impulses at this mean rate
    sine_hz: float = 0.0  # if not 0, the source is a sine of this frequency


class Recipe(NamedTuple):
    """Describe a noise as a sum of components, multiplied by a slowly varying log-normal gain."""

    components: list[Component]
    envelope_interval_s: float = 1.0  # between independent values of the gain
    envelope_depth: float = 0.0  # the standard deviation of the gain's logarithm


def _draw_motion_recipe(rng: np.random.Generator) -> Recipe:
    """Draw a recipe for electrode motion: slow drift, and three trains of transients with different shapes."""
    corner_hz = rng.uniform(0.3, 2)
    drift = Component(
        functools.partial(noise.drift_response, corner_hz=corner_hz, knee_hz=noise.MOTION_KNEE_HZ), rng.uniform(0.3, 1)
    )
    transients = [
        Component(
            noise.draw_transient_response(corner_hz, noise.MOTION_KNEE_HZ, rng),
            rng.uniform(0.2, 1),
            noise.MOTION_TRANSIENTS_PER_S / 3,
        )
        for _ in range(3)
    ]
    return Recipe([drift, *transients], rng.uniform(0.5, 3), 0.4)


RECIPES: dict[str, Callable[[np.random.Generator], Recipe]] = {
    "white": lambda _: Recipe([Component()]),
    "mains": lambda _: Recipe([Component(sine_hz=50.0)]),
    "mains60": lambda _: Recipe([Component(sine_hz=60.0)]),
    "muscle": lambda _: Recipe([Component(noise.muscle_response)], 1.0, 0.5),
    "baseline": lambda _: Recipe([Component(noise.baseline_response)]),
    "motion": _draw_motion_recipe,
}
