"""How long the viewer's server takes over a 14-day record, beside a 30-minute one.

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
from benchmarks.common import publish
from benchmarks.memory import build
from gpuqrs.viewer.server import Server, open_server

WINDOWS, SECONDS = 200, 20
RECORDS = {"30 minutes": ("101", 1800), "14 days": ("long", 14 * 86_400)}


def timed(server: Server, record: str, start: float, detectors: str = "learned") -> float:
    where = {"database": "db", "record": record, "lead": "MLII", "detectors": detectors, "token": server.token}
    began, connection = time.perf_counter(), http.client.HTTPConnection("127.0.0.1", server.server_port)
    connection.request(
        "GET", "/api/window?" + urllib.parse.urlencode(where | {"start": start, "stop": start + SECONDS})
    )
    with connection.getresponse() as response:
        assert response.status == 200, response.read()
        response.read()
    return 1000 * (time.perf_counter() - began)


def main(folder: Path) -> None:
    if not (folder / "db/long.hea").exists():
        build(folder / "db")
    results = gpuqrs.evaluate(folder / "db", folder / "viewed", workers=0, progress=False)
    with open_server(results.path) as server:
        threading.Thread(target=server.serve_forever, daemon=True).start()
        timed(server, "101", 900, detectors="")  # what the server does only once is charged to neither
        first = [timed(server, record, 0) for record, _ in RECORDS.values()]
        shares = np.random.default_rng(0).random(WINDOWS)
        times = [
            [timed(server, record, share * (end - SECONDS)) for record, end in RECORDS.values()] for share in shares
        ]
        server.shutdown()
    cases = {"a window at a random place, median": np.median(times, axis=0), "the first, which loads the beats": first}
    rows = [[name, f"{short:.1f}", f"{long:.1f}", f"{long / short:.2f}"] for name, (short, long) in cases.items()]
    publish("performance.md", "viewer", ["ms", *RECORDS, "ratio"], rows)


if __name__ == "__main__":
    main(Path(sys.argv[1]))
