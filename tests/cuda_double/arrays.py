"""Provide device arrays that refuse to mix with host arrays, and the meter that counts what a GPU would do."""

import operator
import weakref
from collections import Counter

import numpy as np


class OutOfMemoryError(MemoryError):
    __module__ = "cupy.cuda.memory"


class CuFFTError(RuntimeError):
    __module__ = "cupy.cuda.cufft"


class CUDARuntimeError(RuntimeError):
    __module__ = "cupy_backends.cuda.api.runtime"


class Meter:
    """Track the imitated GPU's memory and pending copies, and count its work.

    `counts` has uploads, downloads and their bytes, syncs, launches, plans, FFT points and refusals of memory.
    `live` and `peak` are allocated bytes. cuFFT finds no more than `plan_memory` bytes. `faults` maps a launch's number
    to the error that it raises. If `recording` is a list, each kernel launch is appended to it.
    """

    def __init__(self):
        self.calls, self.pinned, self.live = set(), weakref.WeakValueDictionary(), 0
        self.copies, self.plans, self.captured, self.has_context = [], set(), None, False
        self.reset()

    def reset(self, memory=8 << 30):
        self.counts, self.peak, self.memory, self.recording = Counter(), self.live, memory, None
        self.plan_memory, self.faults = memory, {}

    def launch(self):
        assert self.captured is None, "only kernels can be recorded in a graph"
        self.counts["launches"] += 1
        if self.counts["launches"] in self.faults:
            raise self.faults[self.counts["launches"]]

    def finish_copies(self):
        """Carry out the pending uploads, as late as CUDA may: when later work in the stream needs device memory."""
        while self.copies:
            target, source = self.copies.pop(0)
            assert source() is not None, "a pinned buffer was freed before it had been copied"
            target[...] = source()

    def record_call(self, name, args, kwargs):
        self.calls.add((name, len(args), tuple(sorted(kwargs))))

    def allocate(self, array):
        if self.live + array.nbytes > self.memory:
            self.counts["refusals"] += 1
            raise OutOfMemoryError(f"out of memory allocating {array.nbytes} bytes")
        self.live += array.nbytes
        self.peak = max(self.peak, self.live)
        weakref.finalize(array, self._free, array.nbytes)

    def _free(self, size):
        self.live -= size


gpu = Meter()


def unwrap(value):
    """Replace each device array in a value by its NumPy array, and refuse a host array."""
    if isinstance(value, DeviceArray):
        return value.contents()
    if isinstance(value, np.ndarray):
        raise TypeError("a host array was given to a device operation")
    if isinstance(value, list | tuple):
        return type(value)(map(unwrap, value))
    return value


def compute(function, *args, **kwargs):
    """Run a NumPy function as one launch, or as none if it only makes a view."""
    plain, named = unwrap(args), {key: unwrap(value) for key, value in kwargs.items()}
    result = np.asarray(function(*plain, **named))
    inputs = [value for value in (*plain, *named.values()) if isinstance(value, np.ndarray)]
    is_view = result.base is not None and not result.size
    is_view |= any(result is value or np.may_share_memory(result, value) for value in inputs)
    if not is_view:
        result = np.array(result, order="K")  # owns its memory, so that the meter sees it freed
        gpu.allocate(result)
    if not is_view or "out" in kwargs:
        gpu.launch()
    return DeviceArray(result)


class DeviceArray:
    """Imitate the parts of `cupy.ndarray` that the backend uses."""

    __array_ufunc__ = None

    def __init__(self, data):
        self._data = data

    def contents(self):
        gpu.finish_copies()
        return self._data

    def __array__(self, *args, **kwargs):
        raise TypeError("implicit conversion to a NumPy array is not allowed")

    def __getattr__(self, name):
        if name in ("shape", "size", "dtype", "nbytes", "ndim"):
            return getattr(self._data, name)
        if name not in ("astype", "reshape", "view", "sum"):
            raise AttributeError(f"the double has no ndarray.{name}")

        def method(*args, **kwargs):
            gpu.record_call(f"ndarray.{name}", args, kwargs)
            return compute(getattr(np.ndarray, name), self, *args, **kwargs)

        return method

    def __getitem__(self, index):
        gpu.counts["syncs"] += isinstance(index, DeviceArray) and index.dtype == bool
        return compute(operator.getitem, self, index)

    def __dlpack_device__(self):
        return 2, 0  # CUDA

    def __dlpack__(self, *, dl_device=None, **options):
        if dl_device != (1, 0):
            raise BufferError("the double can only be copied to the CPU")
        return self.get().__dlpack__(**options)

    def __bool__(self):
        return bool(self.get())

    def get(self):
        gpu.record_call("ndarray.get", (), {})
        gpu.counts.update(downloads=1, downloaded=self.nbytes, syncs=1)
        return self.contents().copy()

    def set(self, host, stream=None):
        gpu.record_call("ndarray.set", (host,), {"stream": stream})
        assert (host.shape, host.dtype) == (self.shape, self.dtype)
        assert gpu.pinned.get(id(host)) is host, "only a copy from pinned memory is asynchronous"
        gpu.counts.update(uploads=1, uploaded=host.nbytes)
        gpu.copies.append((self._data, weakref.ref(host)))


def _operator(function, reflected=False, in_place=False):
    def method(self, other):
        operands = (other, self) if reflected else (self, other)
        return compute(function, *operands, **({"out": self} if in_place else {}))

    return method


_BINARY = {"add": np.add, "sub": np.subtract, "mul": np.multiply, "truediv": np.divide, "pow": np.power}
for _name, _function in _BINARY.items():
    setattr(DeviceArray, f"__{_name}__", _operator(_function))
    setattr(DeviceArray, f"__r{_name}__", _operator(_function, reflected=True))
    setattr(DeviceArray, f"__i{_name}__", _operator(_function, in_place=True))
DeviceArray.__gt__, DeviceArray.__lt__ = _operator(np.greater), _operator(np.less)
