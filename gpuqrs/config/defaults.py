"""Hold the defaults that the functions on one signal share with the commands and the jobs.

They stand apart from `specs` so that `gpuqrs.detect` and its like need not import pydantic.
"""

DETECTOR = "learned"
DENOISER = "fzp"
LEAD = "first"
PROTOCOL = "whole"
SINGLE_RECORD_DEVICE = "cpu"  # jobs default to "auto" instead
F1_MARGIN = 0.0  # the percentage points that `compare` lets F1 fall
