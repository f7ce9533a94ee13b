"""Compiles the real .cu source with g++, as a library for the double or as a program for the sanitizers."""

import ctypes
import fcntl
import hashlib
import os
import re
import subprocess
import tempfile
from pathlib import Path

import numpy as np

import gpuqrs
from cuda_double.arrays import DeviceArray, gpu

HERE = Path(__file__).parent


def kernel_names(source):
    return re.findall(r"^KERNEL (\w+)\(", source, re.MULTILINE)


def _compiled(code, suffix, *flags):
    """Once for all the test processes."""
    folder = Path(tempfile.gettempdir()) / f"gpuqrs-kernels-{os.getuid()}"
    folder.mkdir(mode=0o700, exist_ok=True)
    source = folder / hashlib.sha256((code + str(flags)).encode()).hexdigest()[:24]
    target, partial = source.with_suffix(suffix), source.with_suffix(".partial")
    with source.with_suffix(".lock").open("a") as lock:
        fcntl.flock(lock, fcntl.LOCK_EX)
        if not target.exists():
            source.write_text(code)
            subprocess.run(["g++", "-std=c++17", *flags, source, "-o", partial], check=True)
            partial.replace(target)
    return target


def build(source, *flags, spaces="", link=()):
    """The header is precompiled, since its includes take longer than most modules."""
    table = ", ".join(f'describe<{name}>("{name}", {name})' for name in kernel_names(source))
    head, tail = ((HERE / name).read_text() for name in ("emulate.h", "entry.h"))
    header = _compiled(head, ".gch", *flags, "-x", "c++-header").with_suffix("")
    code = f"{source}\n{spaces}\nstatic const Kernel KERNELS[] = {{{table}}};\n{tail}"
    return _compiled(code, ".out", *flags, *link, "-include", header, "-x", "c++")


def replay(sources, sanitizer, launches):
    """Run recorded launches on real threads under a sanitizer. Several modules make one program."""
    common = (Path(gpuqrs.__file__).parent / "backends/cuda/cu/common.cuh").read_text()
    joined = common + "".join(f"namespace m{k} {{\n{own.removeprefix(common)}\n}}\n" for k, own in enumerate(sources))
    spaces = "".join(f"using m{k}::{name};" for k, own in enumerate(sources) for name in kernel_names(own))
    program = build(joined, "-O0", "-DREAL_THREADS", "-pthread", f"-fsanitize={sanitizer}", spaces=spaces)
    # The sanitizers' fixed address layout can clash with address randomisation.
    command = ["setarch", os.uname().machine, "-R", program]
    options = {**os.environ, "TSAN_OPTIONS": "halt_on_error=1", "ASAN_OPTIONS": "detect_leaks=0"}
    return subprocess.run(command, input=b"".join(launches), capture_output=True, env=options, timeout=300)


class RawModule:
    def __init__(self, *, code):
        gpu.used("RawModule", (), {"code": code})
        self.code = code
        self.library = ctypes.CDLL(str(build(code, "-O1", "-U_FORTIFY_SOURCE", "-fPIC", link=["-shared"])))
        self.library.signature_of.restype = ctypes.c_char_p

    def get_function(self, name):
        gpu.used("RawModule.get_function", (name,), {})
        wanted = self.library.signature_of(name.encode()).decode().split()

        def launch(grid, block, arguments):
            for value in arguments:
                if not isinstance(value, DeviceArray | np.generic):
                    raise TypeError(f"{name} got a host {type(value).__name__}")
            arrays = [isinstance(value, DeviceArray) for value in arguments]
            given = ["*" * is_array + v.dtype.str[1:] for v, is_array in zip(arguments, arrays, strict=True)]
            assert given == wanted, f"{name} takes {wanted}, got {given}"
            values = [v.use() if is_array else np.array(v) for v, is_array in zip(arguments, arrays, strict=True)]
            assert all(value.flags.c_contiguous for value in values), f"{name} got a strided array"
            assert grid[0] > 0, "CUDA refuses an empty grid"
            gpu.launch()
            if gpu.recording is not None:
                parts = [f"{int(a)} {v.nbytes}:".encode() + v.tobytes() for v, a in zip(values, arrays, strict=True)]
                gpu.recording.append(
                    (self.code, name, f"{name} {grid[0]} {block[0]} {len(parts)} ".encode() + b"".join(parts))
                )
            cells = [np.array(v.ctypes.data, np.uintp) if a else v for v, a in zip(values, arrays, strict=True)]
            pointers = (ctypes.c_void_p * len(cells))(*(cell.ctypes.data for cell in cells))
            self.library.launch_kernel(name.encode(), grid[0], block[0], pointers)

        return lambda *call: launch(*call) if gpu.captured is None else gpu.captured.append(lambda: launch(*call))
