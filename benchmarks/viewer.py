"""Time the viewer's server on a 14-day record against a 30-minute one.

Usage: python -m benchmarks.viewer FOLDER, with the folder of `benchmarks.memory`.
"""

import http.client
import sys
import threading
import time
import urllib.parse
from pathlib import Path

import numpy as np

import gpuqrs
from benchmarks.common import print_table
from benchmarks.memory import write_records
from gpuqrs.viewer.server import Server, open_server

WINDOW_COUNT = 200
WINDOW_S = 20
# For each column of the table, the record's name and its duration in seconds
RECORDS = {"30 minutes": ("101", 1800), "14 days": ("long", 14 * 86_400)}


def time_request(server: Server, record: str, start_s: float, detectors: str = "learned") -> float:
    """Request one window of a record from the server, and return the milliseconds until all of it has arrived."""
    query = {"database": "db", "record": record, "lead": "MLII", "detectors": detectors, "token": server.token}
    began = time.perf_counter()
    connection = http.client.HTTPConnection("127.0.0.1", server.server_port)
    window = {"start": start_s, "stop": start_s + WINDOW_S}
    connection.request("GET", "/api/window?" + urllib.parse.urlencode(query | window))
    with connection.getresponse() as response:
        assert response.status == 200, response.read()
        response.read()
    return 1000 * (time.perf_counter() - began)


def main(folder: Path) -> None:
    """Evaluate both records, and publish the time of each one's first window and of windows at random places."""
    if not (folder / "db/long.hea").exists():
        write_records(folder / "db")
    results = gpuqrs.evaluate(folder / "db", folder / "viewed", workers=0, progress=False)
    with open_server(results.path) as server:
        threading.Thread(target=server.serve_forever, daemon=True).start()
        time_request(server, "101", 900, detectors="")  # what the server does only once is charged to neither record
        first_ms = [time_request(server, record, 0) for record, _ in RECORDS.values()]
        random_ms = [
            [time_request(server, record, share * (duration_s - WINDOW_S)) for record, duration_s in RECORDS.values()]
            for share in np.random.default_rng(0).random(WINDOW_COUNT)
        ]
        server.shutdown()
    cases = {
        "a window at a random place, median": np.median(random_ms, axis=0).tolist(),
        "the first, which loads the beats": first_ms,
    }
    rows = [
        [name, f"{short_ms:.1f}", f"{long_ms:.1f}", f"{long_ms / short_ms:.2f}"]
        for name, (short_ms, long_ms) in cases.items()
    ]
    print_table(["ms", *RECORDS, "ratio"], rows)


if __name__ == "__main__":
    main(Path(sys.argv[1]))
