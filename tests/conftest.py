import os
from pathlib import Path

import pytest
from hypothesis import settings

import cuda_double
from gpuqrs.backends import get_backend
from gpuqrs.jobs.demo import write_database
from gpuqrs.readers import read_record
from gpuqrs.readers.record import Options
from helpers import copy_records, missing, need_program, write_record

settings.register_profile("seeded", derandomize=True, deadline=None, max_examples=40, database=None)
settings.load_profile("seeded")


@pytest.fixture(scope="session")
def data():
    folder = Path(os.environ.get("GPUQRS_TEST_DATA", Path(__file__).parents[2] / "shared" / "data"))
    if not (folder / "mitdb").is_dir():
        missing(f"real ECG: no mitdb in {folder}; set GPUQRS_TEST_DATA")
    return folder.resolve()


@pytest.fixture(scope="session")
def real(data):
    """real("mitdb/100") gives the first lead in mV, the reference beats and the rate."""

    def read(name, seconds=None):
        record = read_record(data / name, Options())
        channel, beats = record.channels[0], record.annotations.beats()
        signal = channel.physical(record.read([0])[0])[: seconds and round(seconds * channel.fs)]
        return signal, beats[beats < signal.size], channel.fs

    return read


@pytest.fixture(autouse=True)
def _no_outside_hosts(monkeypatch, tmp_path):
    """A download that a test did not plan meets a closed loopback port."""
    monkeypatch.setenv("GPUQRS_MIRROR", "http://127.0.0.1:1")
    monkeypatch.setenv("GPUQRS_CACHE", str(tmp_path / "cache"))
    monkeypatch.setenv("no_proxy", "127.0.0.1")


@pytest.fixture
def gpu():
    """The double of CuPy, installed; the value is its meter."""
    need_program("g++")
    with cuda_double.installed() as meter:
        yield meter


@pytest.fixture(params=["double", pytest.param("real", marks=pytest.mark.gpu)])
def cuda(request):
    if request.param == "double":
        request.getfixturevalue("gpu")
    return get_backend("cuda")


@pytest.fixture(params=["cpu", "double", pytest.param("real", marks=pytest.mark.gpu)])
def backend(request):
    if request.param == "double":
        request.getfixturevalue("gpu")
    return get_backend("cpu" if request.param == "cpu" else "cuda")


@pytest.fixture(scope="session")
def synthetic(tmp_path_factory):
    """The demo's ten labelled records, which tests must not change."""
    folder = tmp_path_factory.mktemp("data") / "synthetic"
    write_database(folder)
    return folder


@pytest.fixture
def few(synthetic, tmp_path):
    """A folder of three records that a test may change."""
    return copy_records(synthetic, tmp_path / "few", "sinus", "ectopic-noisy", "bigeminy")


@pytest.fixture
def short(tmp_path):
    """A folder `db` of the 20-second records a, b and c."""
    for seed, name in enumerate("abc"):
        write_record(tmp_path / "db", name, seed)
    return tmp_path / "db"
