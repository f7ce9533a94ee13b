"""What it costs to be a batched plug-in on ten-second records, beside sleepecg's own time on them."""

import json
import tempfile
from pathlib import Path

import numpy as np
import sleepecg

import gpuqrs
from benchmarks.common import fastest, mitdb, publish

RECORDS, FS = 8640, 360


def idle(signals: np.ndarray, fs: float) -> list[np.ndarray]:
    """As many beats as a detector would find, in next to no time."""
    return [np.arange(100, signals.shape[1], 290)] * len(signals)


PLUGINS = {
    "one signal a call": lambda signal, fs: idle(signal[None], fs)[0],
    "`batch=True`": gpuqrs.plugin(batch=True)(lambda signals, fs: idle(signals, fs)),
    "`on_device=True`": gpuqrs.plugin(on_device=True)(lambda signals, fs: idle(signals, fs)),
}


def main() -> None:
    pieces = np.concatenate([signal[:648_000].reshape(-1, 10 * FS) for signal in mitdb()])[:RECORDS]
    beats, rows = idle(pieces, FS)[0], []
    peer = fastest({"peer": lambda: [sleepecg.detect_heartbeats(piece, FS, backend="c") for piece in pieces]}, 1)[
        "peer"
    ]
    with tempfile.TemporaryDirectory() as folder:
        sources = [
            gpuqrs.Recording(np.rint(200 * own).astype(np.int16), FS, beats, str(k)) for k, own in enumerate(pieces)
        ]
        store = gpuqrs.ingest(sources, Path(folder, "store"), workers=0, progress=False)
        for k, (name, function) in enumerate(PLUGINS.items()):
            out = Path(folder, str(k))
            gpuqrs.evaluate(store, out, detectors={"idle": function}, workers=0, device="cpu", progress=False)
            seconds = json.loads((out / "gpuqrs.json").read_text())["runs"][0]["worker_seconds"]
            overhead = seconds["detect"] - seconds["compile"]
            rows.append([name, f"{1e6 * overhead / RECORDS:.0f}", f"{overhead / peer:.0%}"])
    rows.append(["*sleepecg itself*", f"{1e6 * peer / RECORDS:.0f}", "100%"])
    publish("performance.md", "plugin", ["", "µs a record", "of sleepecg's time"], rows)


if __name__ == "__main__":
    main()
