"""List the built-in detectors by name."""

from gpuqrs.detectors.guided import GUIDED, GUIDED_PAPER
from gpuqrs.detectors.learned import Learned
from gpuqrs.detectors.pan_tompkins import FractionalPanTompkins, PanTompkins
from gpuqrs.detectors.ramanujan import RAMANUJAN, RAMANUJAN_PAPER
from gpuqrs.detectors.riesz import RIESZ, RIESZ_PAPER
from gpuqrs.engine.detector import Detector

DETECTORS: dict[str, Detector] = {
    "learned": Learned(),
    "riesz": RIESZ,
    "riesz-paper": RIESZ_PAPER,
    "ramanujan": RAMANUJAN,
    "ramanujan-paper": RAMANUJAN_PAPER,
    "guided": GUIDED,
    "guided-paper": GUIDED_PAPER,
    "pan-tompkins": PanTompkins(),
    "fractional-pt": FractionalPanTompkins(),
}
# The detectors whose weights or parameters were chosen on real records, which `fitting` recognises
FITTED_DETECTORS = frozenset(name for name in DETECTORS if not name.endswith("-paper"))
