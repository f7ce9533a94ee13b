"""Define the scoring protocols: which part of a record is scored, and how close a detection must be to count."""

import math
from typing import NamedTuple

from gpuqrs.errors import check_choice, check_range
from gpuqrs.species import HUMAN, species_speed_factor

MATCH_WINDOW_S = 0.15  # as EC57 prescribes


class Protocol(NamedTuple):
    """Hold the rules by which a record is scored.

    Its repr goes into fingerprints, so renaming the class or a field would make stored results stale.
    """

    name: str
    sentence: str  # describes the protocol in a report
    skip: float = 0.0  # seconds left out at the start
    tail: float = 0.0  # seconds left out at the end
    window: float = MATCH_WINDOW_S  # the furthest that a detection may lie from its beat, in seconds
    between_labels: bool = False  # whether only the stretch from the first labelled beat to the last is scored


WHOLE = Protocol("whole", "Whole records were scored.")
_PARTIAL_PROTOCOLS = (
    Protocol("ec57", "Records were scored from 5:00 on.", skip=300.0),
    Protocol("cpsc2019", "The first and last 0.5 s were not scored.", skip=0.5, tail=0.5, window=0.075),
    Protocol("labelled", "Each record was scored from its first label to its last.", between_labels=True),
)
PROTOCOLS = {protocol.name: protocol for protocol in (WHOLE, *_PARTIAL_PROTOCOLS)}


def window_samples(fs: float, window_s: float = MATCH_WINDOW_S) -> int:
    """Convert a matching window from seconds to samples, rounding halves up."""
    return math.floor(round(window_s * fs, 9) + 0.5)


def get_protocol(name: str, window: float | None = None, species: str = HUMAN) -> Protocol:
    """Return the named protocol, with its matching window shortened for a species with a faster heart.

    A `window`, in seconds, replaces the protocol's window and is not scaled.
    """
    protocol, time_scale = PROTOCOLS[check_choice("protocol", name, PROTOCOLS)], species_speed_factor(species)
    if window is None:
        return protocol._replace(window=round(protocol.window / time_scale, 6))
    return protocol._replace(window=check_range("the window, in seconds,", window, 0.001, 1))
