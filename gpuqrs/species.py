"""Define how much faster animals' hearts are than the human heart, for which every time constant is written."""

from gpuqrs.errors import check_choice

HUMAN = "human"
# Slowing an animal's ECG by its factor brings the resting rate to between 60 and 130 beats a minute, and the QRS
# complex to a human's width.
SPEED_FACTORS = {HUMAN: 1.0, "dog": 1.25, "rabbit": 3.0, "rat": 4.0, "mouse": 6.0}


def species_speed_factor(species: str) -> float:
    """Return how many times faster than a human's this species' heart is, or raise `InputError` if it is unknown."""
    return SPEED_FACTORS[check_choice("species", species, SPEED_FACTORS)]
