"""Measure the overhead of running a plug-in detector on ten-second records, against sleepecg's own time on them."""

import json
import tempfile
from pathlib import Path

import numpy as np
import sleepecg

import gpuqrs
from benchmarks.common import best_times, publish, read_mitdb

RECORD_COUNT = 8640
FS = 360


def fixed_beats(signals: np.ndarray, fs: float) -> list[np.ndarray]:
    """Return evenly spaced beats for each signal: about as many as a detector would find, in next to no time."""
    return [np.arange(100, signals.shape[1], 290)] * len(signals)


PLUGINS = {
    "one signal a call": lambda signal, fs: fixed_beats(signal[None], fs)[0],
    "`batch=True`": gpuqrs.plugin(batch=True)(lambda signals, fs: fixed_beats(signals, fs)),
    "`on_device=True`": gpuqrs.plugin(on_device=True)(lambda signals, fs: fixed_beats(signals, fs)),
}


def main() -> None:
    """Evaluate each kind of plug-in on mitdb cut into ten-second records, and publish its overhead for a record."""
    pieces = np.concatenate([signal[:648_000].reshape(-1, 10 * FS) for signal in read_mitdb()])[:RECORD_COUNT]
    beats = fixed_beats(pieces, FS)[0]
    peer = {"sleepecg": lambda: [sleepecg.detect_heartbeats(piece, FS, backend="c") for piece in pieces]}
    peer_s = best_times(peer, rounds=1)["sleepecg"]
    rows = []
    with tempfile.TemporaryDirectory() as folder:
        sources = [
            gpuqrs.Recording(np.rint(200 * piece).astype(np.int16), FS, beats, str(k)) for k, piece in enumerate(pieces)
        ]
        store = gpuqrs.ingest(sources, Path(folder, "store"), workers=0, progress=False)
        for k, (name, function) in enumerate(PLUGINS.items()):
            out = Path(folder, str(k))
            gpuqrs.evaluate(store, out, detectors={"idle": function}, workers=0, device="cpu", progress=False)
            seconds = json.loads((out / "gpuqrs.json").read_text())["runs"][0]["worker_seconds"]
            overhead_s = seconds["detect"] - seconds["compile"]
            rows.append([name, f"{1e6 * overhead_s / RECORD_COUNT:.0f}", f"{overhead_s / peer_s:.0%}"])
    rows.append(["*sleepecg itself*", f"{1e6 * peer_s / RECORD_COUNT:.0f}", "100%"])
    publish("performance.md", "plugin", ["", "µs a record", "of sleepecg's time"], rows)


if __name__ == "__main__":
    main()
