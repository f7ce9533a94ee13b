"""Speed and memory, each beside a peer in the same run. docs/performance.md says how to run them."""

import os

# Before NumPy loads: every figure is for one core unless it says otherwise.
os.environ["OPENBLAS_NUM_THREADS"] = os.environ["OMP_NUM_THREADS"] = "1"
