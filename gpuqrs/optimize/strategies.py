"""The optimisers, with the settings of Nayak et al. (2020) as defaults."""

import inspect
import math
from collections.abc import Callable
from typing import NamedTuple

from gpuqrs.errors import check_choice, check_range
from gpuqrs.optimize.moves import Move, Settings


class Strategy(NamedTuple):
    """After a first scatter, the moves are made in turn."""

    moves: tuple[Move, ...]
    settings: Settings

    def check_population(self, population: int) -> None:
        check_range("population", population, 4 if Move.EVOLVE in self.moves else 2)


def mrfo(somersault: float = 2.0) -> Strategy:
    """Manta-ray foraging; a ray keeps a move only if it improves."""
    check_range("somersault", somersault, 0)
    return Strategy((Move.FORAGE, Move.SOMERSAULT), Settings(somersault=somersault))


def mrfo_paper(somersault: float = 2.0) -> Strategy:
    """Manta-ray foraging as printed: every move is kept."""
    moves, settings = mrfo(somersault)
    return Strategy(moves, settings._replace(greedy=False))


def abc(limit: int = 100) -> Strategy:
    """Artificial bee colony; a source is abandoned after `limit` failed trials."""
    return Strategy((Move.EMPLOY, Move.ONLOOK), Settings(limit=check_range("limit", limit, 1)))


def fpa(switch: float = 0.75, scale: float = 0.12, step: float = 1.25, levy: float = 1.5) -> Strategy:
    """Flower pollination; global Lévy flights with probability `switch`."""
    check_range("switch", switch, 0, 1)
    check_range("levy", levy, 0.3, 1.99)
    check_range("scale times step", scale * step, 0)
    spread = math.gamma(1 + levy) * math.sin(math.pi * levy / 2)
    sigma = (spread / (math.gamma((1 + levy) / 2) * levy * 2 ** ((levy - 1) / 2))) ** (1 / levy)  # Mantegna
    return Strategy(
        (Move.POLLINATE,), Settings(switch=switch, flight_scale=scale * step, levy_exponent=levy, levy_sigma=sigma)
    )


def de(weight: float = 0.5, crossover: float = 0.9) -> Strategy:
    """Differential evolution, rand/1/bin; a coordinate that leaves the bounds is drawn anew."""
    check_range("weight", weight, 0, 2)
    return Strategy((Move.EVOLVE,), Settings(weight=weight, crossover=check_range("crossover", crossover, 0, 1)))


def pso(inertia: float = 0.7298, cognitive: float = 1.49618, social: float = 1.49618) -> Strategy:
    """Particle swarm with a global best, and the constriction of Clerc and Kennedy."""
    check_range("inertia", inertia, 0, 1)
    pulls = {name: check_range(name, value, 0, 4) for name, value in (("cognitive", cognitive), ("social", social))}
    return Strategy((Move.SWARM,), Settings(inertia=inertia, **pulls))


OPTIMIZERS: dict[str, Callable[..., Strategy]] = {
    "mrfo": mrfo,
    "mrfo-paper": mrfo_paper,
    "abc": abc,
    "fpa": fpa,
    "de": de,
    "pso": pso,
}


def settings_of(name: str) -> dict[str, float]:
    """An optimiser's settings and their defaults. Any other name has none."""
    parameters = inspect.signature(OPTIMIZERS[name]).parameters if name in OPTIMIZERS else {}
    return {key: parameter.default for key, parameter in parameters.items()}


def get_strategy(name: str, **settings: float) -> Strategy:
    build = OPTIMIZERS[check_choice("optimizer", name, OPTIMIZERS)]
    for key in settings:
        check_choice(f"{name} setting", key, settings_of(name))
    return build(**settings)
