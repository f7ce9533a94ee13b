"""Compile the real CUDA source with g++, as a library for the double or as a program for the sanitizers."""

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
    """Compile code once for all the test processes, and return the path of the result."""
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


def build(source, *flags, using_declarations="", link=()):
    """Compile CUDA source between emulate.h and entry.h, and return the path of the result.

    The first header is precompiled, since its includes take longer than most modules.
    """
    table = ", ".join(f'describe<{name}>("{name}", {name})' for name in kernel_names(source))
    head, tail = ((HERE / name).read_text() for name in ("emulate.h", "entry.h"))
    header = _compiled(head, ".gch", *flags, "-x", "c++-header").with_suffix("")
    code = f"{source}\n{using_declarations}\nstatic const Kernel KERNELS[] = {{{table}}};\n{tail}"
    return _compiled(code, ".out", *flags, *link, "-include", header, "-x", "c++")


def replay(sources, sanitizer, launches):
    """Run recorded launches on real threads under a sanitizer. Several modules make one program."""
    common = (Path(gpuqrs.__file__).parent / "backends/cuda/cu/common.cuh").read_text()
    joined = common + "".join(
        f"namespace m{k} {{\n{source.removeprefix(common)}\n}}\n" for k, source in enumerate(sources)
    )
    usings = "".join(f"using m{k}::{name};" for k, source in enumerate(sources) for name in kernel_names(source))
    program = build(joined, "-O0", "-DREAL_THREADS", "-pthread", f"-fsanitize={sanitizer}", using_declarations=usings)
    # The sanitizers' fixed address layout can clash with address randomisation.
    command = ["setarch", os.uname().machine, "-R", program]
    environment = {**os.environ, "TSAN_OPTIONS": "halt_on_error=1", "ASAN_OPTIONS": "detect_leaks=0"}
    return subprocess.run(command, input=b"".join(launches), capture_output=True, env=environment, timeout=300)


def load_library(source):
    """Compile CUDA source into a shared library, and load it."""
    library = ctypes.CDLL(str(build(source, "-O1", "-U_FORTIFY_SOURCE", "-fPIC", link=["-shared"])))
    library.signature_of.restype, library.longest_thread_steps.restype = ctypes.c_char_p, ctypes.c_longlong
    return library


def launch_from(library, name, blocks, block_threads, values):
    """Run a library's kernel on values, each of which is a pair of whether it is an array and its contents."""
    cells = [np.array(value.ctypes.data, np.uintp) if is_array else value for is_array, value in values]
    pointers = (ctypes.c_void_p * len(cells))(*(cell.ctypes.data for cell in cells))
    library.launch_kernel(name.encode(), blocks, block_threads, pointers)


class RawModule:
    def __init__(self, *, code):
        gpu.record_call("RawModule", (), {"code": code})
        self.code, self.library = code, load_library(code)

    def get_function(self, name):
        gpu.record_call("RawModule.get_function", (name,), {})
        expected = self.library.signature_of(name.encode()).decode().split()

        def launch(grid, block, arguments):
            actual, values = [], []  # each argument's type code, and whether it is an array with its contents
            for argument in arguments:
                if not isinstance(argument, DeviceArray | np.generic):
                    raise TypeError(f"{name} got a host {type(argument).__name__}")
                is_array = isinstance(argument, DeviceArray)
                actual.append(("*" if is_array else "") + argument.dtype.str[1:])
                values.append((is_array, argument.contents() if is_array else np.array(argument)))
            assert actual == expected, f"{name} takes {expected}, got {actual}"
            assert all(value.flags.c_contiguous for _, value in values), f"{name} got a strided array"
            assert grid[0] > 0, "CUDA refuses an empty grid"
            gpu.launch()
            if gpu.recording is not None:  # in the format that main() in entry.h reads
                parts = [f"{int(is_array)} {value.nbytes}:".encode() + value.tobytes() for is_array, value in values]
                header = f"{name} {grid[0]} {block[0]} {len(parts)} ".encode()
                gpu.recording.append((self.code, name, header + b"".join(parts)))
            launch_from(self.library, name, grid[0], block[0], values)

        return lambda *call: launch(*call) if gpu.captured is None else gpu.captured.append(lambda: launch(*call))
