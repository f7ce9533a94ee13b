"""How much faster other hearts are than the human one, for which every time constant is written."""

from gpuqrs.errors import check_choice

HUMAN = "human"
# Each brings the animal's resting rate to between 60 and 130 a minute, and its QRS complex to a human's width.
PACES = {HUMAN: 1.0, "dog": 1.25, "rabbit": 3.0, "rat": 4.0, "mouse": 6.0}


def pace_of(species: str) -> float:
    return PACES[check_choice("species", species, PACES)]
