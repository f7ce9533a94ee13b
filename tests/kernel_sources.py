"""Write kernels to a file and import them, since the translator reads a kernel's source."""

import importlib.util
import sys
import uuid

IMPORTS = """\
import math
from collections.abc import Sequence
from typing import Annotated, NamedTuple
import numpy as np
from gpuqrs.kernels import *
"""


def import_source(folder, source):
    """Return the module that `IMPORTS` and `source` make."""
    file = folder / f"generated_{uuid.uuid4().hex[:8]}.py"
    file.write_text(IMPORTS + source)
    spec = importlib.util.spec_from_file_location(file.stem, file)
    sys.modules[file.stem] = module = importlib.util.module_from_spec(spec)
    spec.loader.exec_module(module)
    return module
