"""Measure speed and memory, each against a peer in the same run. docs/performance.md says how to run these scripts."""

import os

# Every figure is for one core unless it says otherwise. These must be set before NumPy is imported.
os.environ["OPENBLAS_NUM_THREADS"] = os.environ["OMP_NUM_THREADS"] = "1"
