"""Provide device arrays that refuse to mix with host arrays, and the meter that counts what a GPU would do."""

import operator
import threading
import weakref
from collections import Counter

import numpy as np


class OutOfMemoryError(MemoryError):
    __module__ = "cupy.cuda.memory"


class CuFFTError(RuntimeError):
    __module__ = "cupy.cuda.cufft"


class CUDARuntimeError(RuntimeError):
    __module__ = "cupy_backends.cuda.api.runtime"


class Queue:
    """Hold a stream's pending uploads, and the launches of a graph that it is capturing.

    `waits` counts how often the host has waited for the stream. Work queued since the last wait may be unfinished.
    """

    def __init__(self):
        self.copies, self.captured, self.waits = [], None, 0

    def finish_copies(self):
        """Carry out the pending uploads, as late as CUDA may: when later work in the stream needs device memory."""
        while self.copies:
            target, source = self.copies.pop(0)
            assert source() is not None, "a pinned buffer was freed before it had been copied"
            target[...] = source()

    def wait(self):
        self.finish_copies()
        self.waits += 1


class _Current(threading.local):
    """Hold the streams that a thread has entered, innermost last."""

    def __init__(self):
        self.streams = []


class Meter:
    """Track the imitated GPU's memory and pending copies, and count its work.

    `counts` has uploads, downloads and their bytes, syncs, launches, plans, FFT points and refusals of memory.
    `live` and `peak` are allocated bytes. cuFFT finds no more than `plan_memory` bytes. `faults` maps a launch's number
    to the error that it raises. If `recording` is a list, each kernel launch is appended to it. `counts` also has the
    launches that `overlapped` an upload in another stream.

    Kernels run at once, but races between streams are still found: an array may be used in another stream than its
    own only after the host has waited for its own, and be freed only after the host has waited for the other.
    """

    def __init__(self):
        self.calls, self.pinned, self.live = set(), weakref.WeakValueDictionary(), 0
        self.plans, self.has_context, self.lock = set(), False, threading.RLock()
        self.current, self.default_stream, self.streams = _Current(), Queue(), weakref.WeakSet()
        self._uses, self._was_freed_in_use = {}, False  # by array: its own stream's waits, and then the others'
        self.reset()

    @property
    def stream(self):
        return self.current.streams[-1] if self.current.streams else self.default_stream

    @property
    def captured(self):
        return self.stream.captured

    def use(self, array):
        """Note that work in the current stream uses an array, and fail if that is a race."""
        uses = self._uses.get(id(array if array.base is None else array.base))
        if uses and (owner := next(iter(uses))) is not self.stream:
            assert owner.waits > uses[owner], "an array was used in another stream before it was ready"
            uses[self.stream] = self.stream.waits
        self.stream.finish_copies()

    def reset(self, memory=8 << 30):
        self.counts, self.peak, self.memory, self.recording = Counter(), self.live, memory, None
        self.plan_memory, self.faults, self._was_freed_in_use = memory, {}, False

    def launch(self):
        assert self.captured is None, "only kernels can be recorded in a graph"
        assert not self._was_freed_in_use, "an array was freed while another stream was using it"
        with self.lock:
            self.counts["launches"] += 1
            self.counts["overlapped"] += any(stream.copies for stream in self.streams if stream is not self.stream)
            if self.counts["launches"] in self.faults:
                raise self.faults[self.counts["launches"]]

    def record_call(self, name, args, kwargs):
        self.calls.add((name, len(args), tuple(sorted(kwargs))))

    def allocate(self, array):
        with self.lock:
            if self.live + array.nbytes > self.memory:
                self.counts["refusals"] += 1
                raise OutOfMemoryError(f"out of memory allocating {array.nbytes} bytes")
            self.live += array.nbytes
            self.peak = max(self.peak, self.live)
        self._uses[id(array)] = {self.stream: self.stream.waits}
        weakref.finalize(array, self._free, id(array), array.nbytes)

    def _free(self, key, size):
        _, *other_uses = self._uses.pop(key).items()
        self._was_freed_in_use |= any(stream.waits == waits for stream, waits in other_uses)
        with self.lock:
            self.live -= size


gpu = Meter()


def unwrap(value, is_used=True):
    """Replace each device array in a value by its NumPy array, and refuse a host array."""
    if isinstance(value, DeviceArray):
        return value.contents() if is_used else value._data
    if isinstance(value, np.ndarray):
        raise TypeError("a host array was given to a device operation")
    if isinstance(value, list | tuple):
        return type(value)(unwrap(item, is_used) for item in value)
    return value


def compute(function, *args, **kwargs):
    """Run a NumPy function as one launch, or as none if it only makes a view."""
    gpu.stream.finish_copies()
    plain, named = unwrap(args, False), {key: unwrap(value, False) for key, value in kwargs.items()}
    result = np.asarray(function(*plain, **named))
    inputs = [value for value in (*plain, *named.values()) if isinstance(value, np.ndarray)]
    is_view = result.base is not None and not result.size
    is_view |= any(result is value or np.may_share_memory(result, value) for value in inputs)
    if not is_view:
        result = np.array(result, order="K")  # owns its memory, so that the meter sees it freed
        gpu.allocate(result)
    if not is_view or "out" in kwargs:
        unwrap((args, tuple(kwargs.values())))
        gpu.launch()
    return DeviceArray(result)


class DeviceArray:
    """Imitate the parts of `cupy.ndarray` that the backend uses."""

    __array_ufunc__ = None

    def __init__(self, data):
        self._data = data

    def contents(self):
        gpu.use(self._data)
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
        copy = self.contents().copy()
        gpu.stream.wait()
        return copy

    def set(self, host, stream=None):
        gpu.record_call("ndarray.set", (host,), {"stream": stream})
        assert (host.shape, host.dtype) == (self.shape, self.dtype)
        assert gpu.pinned.get(id(host)) is host, "only a copy from pinned memory is asynchronous"
        gpu.counts.update(uploads=1, uploaded=host.nbytes)
        (stream or gpu.stream).copies.append((self._data, weakref.ref(host)))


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
