"""Define the fixtures that the tests share, and the order in which the test files run."""

import functools
import gc

import numpy as np
import pytest
from hypothesis import settings

import cuda_double
from gpuqrs.backends import get_backend
from gpuqrs.ingestion.reading import read_record
from gpuqrs.jobs.demo import write_database
from gpuqrs.readers.record import Options
from gpuqrs.synthetic import noise
from gpuqrs.synthetic.ecg import Heart, generate
from helpers import DATA, ORIGINS, copy_records, need_program, skip_or_fail, write_record

settings.register_profile("seeded", derandomize=True, deadline=None, max_examples=40, database=None)
settings.load_profile("seeded")
LONGEST_FILES = (
    "test_differential",
    "test_signal_cases",
    "test_cluster",
    "test_cuda_sources",
    "test_package",
    "test_cuda",
    "test_studies",
    "test_detectors",
    "test_evaluate",
    "test_object_stores",
    "test_analysis",
    "test_compiling",
    "test_external",
    "test_any_sequence",
)


def pytest_collection_modifyitems(items):
    """Put the slowest test files first, so that the processes finish together."""
    places = {name: place for place, name in enumerate(LONGEST_FILES)}
    items.sort(key=lambda item: places.get(item.path.stem, len(places)))


def pytest_collection_finish():
    """Keep the garbage collector from walking every library and test again and again."""
    gc.freeze()
    gc.set_threshold(100_000)


class Data:
    """Make paths in the real data, as `data / "mitdb/100"`, skipping the test if that database is not there."""

    def __truediv__(self, name):
        if not (DATA / name.partition("/")[0]).is_dir():
            skip_or_fail(f"real ECG: no {name.partition('/')[0]} in {DATA}; run `make data`, or set GPUQRS_TEST_DATA")
        return DATA / name


@pytest.fixture(scope="session")
def data():
    """Return the root of the real databases, to be joined with `/`."""
    return Data()


def _first(seconds, signal, beats, fs):
    """Return a copy of a signal's first `seconds`, or all of it for None, with the beats in that span and the rate."""
    signal = signal[: seconds and round(seconds * fs)].copy()
    return signal, beats[beats < signal.size], fs


@pytest.fixture(scope="session")
def real(data):
    """Return a function that reads a real record's first lead in mV, its reference beats and its sampling rate.

    It is called as `real("mitdb/100")`, or as `real("mitdb/100", 60)` for the first 60 seconds.
    """

    @functools.lru_cache(maxsize=8)
    def read(name):
        record = read_record(data / name, Options())
        return record.physical([0])[0][:], record.annotations.beats(), record.channels[0].fs

    return lambda name, seconds=None: _first(seconds, *read(name))


@functools.lru_cache(maxsize=8)
def _stand_in(name):
    """Generate a signal like the named record of mitdb, and return it with its beats and sampling rate.

    As in mitdb, most records from 200 on have ectopic beats and more noise.
    """
    number = int(name.rpartition("/")[2])
    rng, is_plain = np.random.default_rng(number), number < 200 or number % 10 == 0
    heart = Heart(rng.uniform(58, 85), "sinus" if is_plain else "ectopic")
    (signal,), marks = generate(heart, 650_000 / 360, 360, rng)
    for model, size in ((noise.baseline, 0.05), (noise.white, 0.006), (noise.motion, 0 if is_plain else 0.08)):
        added = model(signal.size, 360, rng)
        signal += size * added / added.std()
    return np.rint(200 * signal) / 200, marks.beats(), 360.0


@pytest.fixture
def ecg_of(real):
    """Return a function that gives the reader `real` for the origin "real", or else one of generated stand-ins."""
    return lambda origin: real if origin == "real" else lambda name, seconds=None: _first(seconds, *_stand_in(name))


@pytest.fixture(params=ORIGINS)
def any_ecg(request, ecg_of):
    """Return a reader like `real`, running the test once on a generated stand-in and once on the real record."""
    return ecg_of(request.param)


@pytest.fixture(autouse=True)
def _no_outside_hosts(monkeypatch, tmp_path):
    """Send any download that a test did not plan to a closed loopback port, and give each test its own cache."""
    monkeypatch.setenv("GPUQRS_MIRROR", "http://127.0.0.1:1")
    monkeypatch.setenv("GPUQRS_CACHE", str(tmp_path / "cache"))
    monkeypatch.setenv("no_proxy", "127.0.0.1")


@pytest.fixture
def gpu():
    """Install the test double of CuPy, and yield its meter of launches, transfers and memory."""
    need_program("g++")
    with cuda_double.installed() as meter:
        yield meter


@pytest.fixture(params=["double", pytest.param("real", marks=pytest.mark.gpu)])
def cuda(request):
    """Return the CUDA backend, running the test once on the double of CuPy and once on a real GPU."""
    if request.param == "double":
        request.getfixturevalue("gpu")
    return get_backend("cuda")


@pytest.fixture(params=["cpu", "double", pytest.param("real", marks=pytest.mark.gpu)])
def backend(request):
    """Return each backend in turn: the CPU, CUDA on the double of CuPy, and CUDA on a real GPU."""
    if request.param == "double":
        request.getfixturevalue("gpu")
    return get_backend("cpu" if request.param == "cpu" else "cuda")


@pytest.fixture(scope="session")
def synthetic(tmp_path_factory):
    """Return a folder of the demo's ten labelled records, which tests must not change."""
    folder = tmp_path_factory.mktemp("data") / "synthetic"
    write_database(folder)
    return folder


@pytest.fixture
def few(synthetic, tmp_path):
    """Return a folder of three records that a test may change."""
    return copy_records(synthetic, tmp_path / "few", "sinus", "ectopic-noisy", "bigeminy")


@pytest.fixture
def short(tmp_path):
    """Return a folder `db` of the 20-second records a, b and c."""
    for seed, name in enumerate("abc"):
        write_record(tmp_path / "db", name, seed)
    return tmp_path / "db"


@pytest.fixture(scope="module")
def browser():
    """Yield a headless Chromium that can reach no host but loopback."""
    from playwright.sync_api import sync_playwright

    program = need_program("chromium", "chromium-browser", "google-chrome")
    offline = ["--no-proxy-server", "--host-resolver-rules=MAP * ~NOTFOUND, EXCLUDE 127.0.0.1"]
    with sync_playwright() as playwright, playwright.chromium.launch(executable_path=program, args=offline) as chromium:
        yield chromium


@pytest.fixture
def page(browser):
    """Yield a new browser page, and fail the test if a script on it throws an error."""
    problems = []
    with browser.new_page() as new_page:
        new_page.on("pageerror", lambda error: problems.append(error))
        yield new_page
    assert not problems
