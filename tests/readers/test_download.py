"""Test downloads from a loopback server that serves the real data, with cut connections and corrupt files."""

import functools
import hashlib
import http.server
import threading
from collections import Counter

import numpy as np
import pytest
from scipy.io import loadmat

import fetch_data
import gpuqrs
from gpuqrs.readers import download
from gpuqrs.readers.writing import write_wfdb
from helpers import read_files, read_rows, run_command, write_record

RECORDS = ("100", "101", "102")


@pytest.fixture
def server(data, monkeypatch):
    """Serve three records of mitdb on the loopback interface, as the mirror for downloads.

    The server's `faults[name]` lists what happens to a file's next requests: "cut", "corrupt" or an HTTP status.
    """
    listed = [
        line for line in (data / "mitdb/SHA256SUMS.txt").read_text().splitlines() if line.split()[1][:3] in RECORDS
    ]

    class Handler(http.server.BaseHTTPRequestHandler):
        def do_GET(self):
            name, start = self.path.removeprefix(httpd.prefix), int(self.headers.get("Range", "bytes=0-")[6:-1])
            httpd.requests.append((name, start))
            fault = httpd.faults[name].pop(0) if httpd.faults.get(name) else None
            if "/" in name or isinstance(fault, int):
                return self.send_error(fault or 404)
            lists = {"SHA256SUMS.txt": httpd.sums, "RECORDS": RECORDS}
            content = "\n".join(lists[name]).encode() if name in lists else (data / "mitdb" / name).read_bytes()
            content = content[start:][::-1] if fault == "corrupt" else content[start:]
            self.send_response(206 if start else 200)
            self.send_header("Content-Length", str(len(content)))
            self.end_headers()
            self.wfile.write(content[: len(content) // 3] if fault == "cut" else content)

        def log_message(self, *_):
            pass

    with http.server.ThreadingHTTPServer(("127.0.0.1", 0), Handler) as httpd:
        httpd.faults, httpd.requests, httpd.sums, httpd.prefix = {}, [], listed, "/mitdb/1.0.0/"
        monkeypatch.setenv("GPUQRS_MIRROR", f"http://127.0.0.1:{httpd.server_port}")
        monkeypatch.setattr(download, "_BACKOFF_S", 0)
        threading.Thread(target=httpd.serve_forever, args=(0.01,), daemon=True).start()
        yield httpd
        httpd.shutdown()


def test_cuts_resume_and_corruption_is_fetched_again(server, data):
    server.faults = {"100.dat": ["cut"] * 7, "101.dat": ["corrupt", 503], "102.atr": ["cut", "corrupt"]}
    folder, failed = download.download("mitdb")
    assert not failed
    assert all(
        (folder / f.name).read_bytes() == f.read_bytes() for r in RECORDS for f in (data / "mitdb").glob(f"{r}.*")
    )
    starts = [start for name, start in server.requests if name == "100.dat"]
    assert starts == sorted(set(starts))
    assert len(starts) == 8
    server.requests.clear()
    assert download.download("mitdb") == (folder, {})
    assert not server.requests


def test_evaluate_by_name_goes_on_without_a_bad_file_and_fetches_only_that_later(server, tmp_path):
    server.faults = {"101.dat": [404]}
    args = ("evaluate", "mitdb", "--detector", "riesz", "--out", tmp_path / "out", "--workers", 0)
    assert "cannot download" in run_command(*args, expect=1).stderr
    assert read_rows(tmp_path / "out", "scores", "record", "labels") == [("100", "expert"), ("102", "expert")]
    server.requests.clear()
    run_command(*args)
    assert Counter(name for name, _ in server.requests) == {"SHA256SUMS.txt": 1, "101.dat": 1}
    assert (len(read_rows(tmp_path / "out", "scores")), read_rows(tmp_path / "out", "failures")) == (3, [])


def test_a_file_that_stays_corrupt_and_a_path_that_leaves_the_cache(server):
    server.faults, server.prefix = {"100.hea": ["corrupt"] * 9}, "/mitdb/"  # a mirror without version folders
    server.sums.append(f"{'0' * 64} ../outside.dat")
    folder, failed = download.download("mitdb")
    assert "checksum does not match" in failed["100"]
    assert "leaves its folder" in failed["../outside"]
    assert not (folder / "100.hea").exists()


def test_nothing_is_taken_without_a_list(server):
    server.faults = {"SHA256SUMS.txt": [404], "RECORDS": [404]}
    with pytest.raises(gpuqrs.InputError, match="SHA256SUMS"):
        download.download("mitdb")


def test_a_database_that_is_not_open_says_where_it_is(tmp_path):
    assert "Zenodo" in run_command("evaluate", "dreamer", "--out", tmp_path / "out", expect=2).stderr


def test_fetching_the_test_data_turns_nstdbs_noise_into_mat_files(tmp_path, monkeypatch):
    served = write_record(tmp_path / "mirror/nstdb", "118e06", 0)
    for name in fetch_data.NOISES:
        write_wfdb(served / f"{name}.hea", [np.arange(9.0), -np.arange(9.0)], 360, ["noise1", "noise2"], ["mV"] * 2)
    sums = [f"{hashlib.sha256(content).hexdigest()} {name}" for name, content in read_files(served).items()]
    (served / "SHA256SUMS.txt").write_text("\n".join(sums))
    handler = functools.partial(http.server.SimpleHTTPRequestHandler, directory=served.parent)
    with http.server.ThreadingHTTPServer(("127.0.0.1", 0), handler) as httpd:
        monkeypatch.setenv("GPUQRS_MIRROR", f"http://127.0.0.1:{httpd.server_port}")
        threading.Thread(target=httpd.serve_forever, args=(0.01,), daemon=True).start()
        fetch_data.fetch(tmp_path / "data", ["nstdb"])
        httpd.shutdown()
    assert [file.name for file in (tmp_path / "data/nstdb").glob("*.hea")] == ["118e06.hea"]
    assert loadmat(tmp_path / "data/noise/EM.mat")["EM"][8].tolist() == [8, -8]


def test_without_checksums_the_records_are_fetched_by_their_list(server, tmp_path, data):
    server.faults = {"SHA256SUMS.txt": [404]}
    done = run_command("ingest", "mitdb", "--store", tmp_path / "store", "--workers", "0")
    assert "unchecked" in done.stderr
    assert (download.cache_folder() / "mitdb/101.atr").read_bytes() == (data / "mitdb/101.atr").read_bytes()
