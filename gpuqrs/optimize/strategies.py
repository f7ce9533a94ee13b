"""Define each built-in optimiser as a cycle of moves, with the settings of Nayak et al. (2020) as defaults."""

import inspect
import math
from collections.abc import Callable
from typing import NamedTuple

from gpuqrs.errors import check_choice, check_range
from gpuqrs.optimize.moves import Move, Settings


class Strategy(NamedTuple):
    """Hold an optimiser's settings and its moves, which are made in turn after a random initialisation."""

    moves: tuple[Move, ...]
    settings: Settings

    def check_population(self, population: int) -> None:
        """Raise `InputError` if the population is too small for these moves."""
        check_range("population", population, 4 if Move.EVOLVE in self.moves else 2)


def mrfo(somersault: float = 2.0) -> Strategy:
    """Use manta-ray foraging, in which a ray keeps a move only if it improves."""
    check_range("somersault", somersault, 0)
    return Strategy((Move.FORAGE, Move.SOMERSAULT), Settings(somersault=somersault))


def mrfo_paper(somersault: float = 2.0) -> Strategy:
    """Use manta-ray foraging as published, in which every move is kept."""
    moves, settings = mrfo(somersault)
    return Strategy(moves, settings._replace(greedy=False))


def abc(limit: int = 100) -> Strategy:
    """Use an artificial bee colony, which abandons a food source after `limit` failed trials."""
    return Strategy((Move.EMPLOY, Move.ONLOOK), Settings(limit=check_range("limit", limit, 1)))


def fpa(switch: float = 0.75, scale: float = 0.12, step: float = 1.25, levy: float = 1.5) -> Strategy:
    """Use flower pollination, which makes global Lévy flights with probability `switch`.

    `levy` is the exponent of the flights' distribution, and their length is multiplied by `scale` times `step`.
    """
    check_range("switch", switch, 0, 1)
    check_range("levy", levy, 0.3, 1.99)
    check_range("scale times step", scale * step, 0)
    numerator = math.gamma(1 + levy) * math.sin(math.pi * levy / 2)
    # The standard deviation in Mantegna's algorithm for Lévy-distributed steps.
    sigma = (numerator / (math.gamma((1 + levy) / 2) * levy * 2 ** ((levy - 1) / 2))) ** (1 / levy)
    return Strategy(
        (Move.POLLINATE,), Settings(switch=switch, flight_scale=scale * step, levy_exponent=levy, levy_sigma=sigma)
    )


def de(weight: float = 0.5, crossover: float = 0.9) -> Strategy:
    """Use differential evolution (rand/1/bin), drawing a coordinate anew if it leaves the bounds."""
    check_range("weight", weight, 0, 2)
    return Strategy((Move.EVOLVE,), Settings(weight=weight, crossover=check_range("crossover", crossover, 0, 1)))


def pso(inertia: float = 0.7298, cognitive: float = 1.49618, social: float = 1.49618) -> Strategy:
    """Use a particle swarm with a global best and the constriction of Clerc and Kennedy."""
    check_range("inertia", inertia, 0, 1)
    pulls = {name: check_range(name, value, 0, 4) for name, value in (("cognitive", cognitive), ("social", social))}
    return Strategy((Move.SWARM,), Settings(inertia=inertia, **pulls))


# `gpuqrs list optimizers` prints the first line of each function's docstring.
OPTIMIZERS: dict[str, Callable[..., Strategy]] = {
    "mrfo": mrfo,
    "mrfo-paper": mrfo_paper,
    "abc": abc,
    "fpa": fpa,
    "de": de,
    "pso": pso,
}


def default_settings(name: str) -> dict[str, float]:
    """Return a built-in optimiser's settings with their defaults, or an empty dictionary for any other name."""
    parameters = inspect.signature(OPTIMIZERS[name]).parameters if name in OPTIMIZERS else {}
    return {key: parameter.default for key, parameter in parameters.items()}


def get_strategy(name: str, **settings: float) -> Strategy:
    """Return the strategy of a built-in optimiser, after checking its name and settings."""
    build = OPTIMIZERS[check_choice("optimizer", name, OPTIMIZERS)]
    for key in settings:
        check_choice(f"{name} setting", key, default_settings(name))
    return build(**settings)
