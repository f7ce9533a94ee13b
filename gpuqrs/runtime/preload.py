"""Load and warm up the libraries in the fork server, so that every worker starts with them ready.

The fork server imports this module last.
"""

import gc

import distributed  # noqa: F401

from gpuqrs.backends import get_backend
from gpuqrs.kernels.cpu import jit

get_backend("cpu")
jit.warm_up()
gc.freeze()  # or each full collection in a worker would walk all that was imported
