"""Which part of a record is scored, and how close a detection must be to count."""

from typing import NamedTuple

from gpuqrs.errors import check_choice, check_range
from gpuqrs.species import HUMAN, pace_of

WINDOW = 0.15


class Protocol(NamedTuple):
    """In seconds: what is left out at the start and at the end, and the matching window."""

    name: str
    sentence: str
    skip: float = 0.0
    tail: float = 0.0
    window: float = WINDOW
    between_labels: bool = False


WHOLE = Protocol("whole", "Whole records were scored.")
_OTHERS = (
    Protocol("ec57", "Records were scored from 5:00 on.", skip=300.0),
    Protocol("cpsc2019", "The first and last 0.5 s were not scored.", skip=0.5, tail=0.5, window=0.075),
    Protocol("labelled", "Each record was scored from its first label to its last.", between_labels=True),
)
PROTOCOLS = {protocol.name: protocol for protocol in (WHOLE, *_OTHERS)}


def protocol_of(name: str, window: float | None = None, species: str = HUMAN) -> Protocol:
    """A protocol's own window shrinks with the species; one that is given is taken as it is."""
    protocol, pace = PROTOCOLS[check_choice("protocol", name, PROTOCOLS)], pace_of(species)
    if window is None:
        return protocol._replace(window=round(protocol.window / pace, 6))
    return protocol._replace(window=check_range("the window, in seconds,", window, 0.001, 1))
