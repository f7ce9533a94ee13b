"""Save the counts that a tuning has scored, so that the same command replays them after an interruption.

The search is seeded, so given the same counts it asks for the same points. A checkpoint is a folder of *segments*, each
with the counts of some calls. A segment's name is a digest of its content and of what the counts depend on, so neither
a damaged segment nor one of another tuning is used.
"""

import base64
import hashlib
import json
import time
from pathlib import Path

import numpy as np
import pyarrow as pa

from gpuqrs._util.files import Folder
from gpuqrs.config.search_space import Point, SearchSpace
from gpuqrs.config.specs import Tune
from gpuqrs.engine.detector import Detector
from gpuqrs.jobs.tuning.folds import FoldScorer
from gpuqrs.plugins.dependencies import content_digest
from gpuqrs.plugins.external import FunctionDetector
from gpuqrs.results.manifest import package_versions
from gpuqrs.results.schemas import SIGNAL_KEY

CHECKPOINT_FOLDER = ".gpuqrs-checkpoint"
_SAVE_INTERVAL_S = 5.0


def _digest(content: bytes) -> str:
    """Return a hexadecimal digest of some bytes."""
    return hashlib.sha256(content).hexdigest()[:32]


def tuning_fingerprint(spec: Tune, space: SearchSpace, folds: list[pa.Table]) -> str:
    """Return a digest of the options, signals and code that a tuning's counts depend on."""
    method = space.initial_method
    options = spec.model_dump(exclude={"sources", "timeout"})  # a point that ran out of time is scored again anyway
    signals = [fold.select([*SIGNAL_KEY, "checksum"]).to_pylist() for fold in folds]
    code = [method.identity(), content_digest(str(Path(__file__).parents[2])), package_versions()]
    if not isinstance(method, Detector):  # from another folder, the same names may stand for other files
        code += [str(Path.cwd()), method.load_spec.target if isinstance(method, FunctionDetector) else ""]
    return _digest(repr((options, signals, code)).encode())


class CheckpointedScorer:
    """Score points as a `FoldScorer` does, but take the counts from the checkpoint where it has them.

    `replayed_calls` counts the calls of `score` that the checkpoint has answered.
    """

    def __init__(self, scorer: FoldScorer, folder: Folder, fingerprint: str) -> None:
        self.scorer, self.replayed_calls = scorer, 0
        self._folder, self._fingerprint = folder, fingerprint.encode()
        self._call_count, self._saved_at_s = 0, time.monotonic()
        self._saved: dict[str, str] = {}  # each call's counts in Base64, by a digest of its number and arguments
        self._unsaved: dict[str, str] = {}
        self._load()

    def _load(self) -> None:
        """Read the segments that are sound and up to date, and delete the others."""
        segments, unusable, say = {}, [], self.scorer.pool.reporter.say
        for name in self._folder.list_names(CHECKPOINT_FOLDER):
            content = self._folder.read(f"{CHECKPOINT_FOLDER}/{name}")
            if name == _digest(self._fingerprint + content):
                segments[name] = json.loads(content)
            elif not name.startswith("."):  # such a file was never finished
                unusable.append(name)
        dependencies = {pair for segment in segments.values() for pair in segment["dependencies"].items()}
        if any(content_digest(path) != digest for path, digest in dependencies):
            unusable += segments
        elif segments:
            self.scorer.dependencies.update(dependencies)
            self._saved = {key: counts for segment in segments.values() for key, counts in segment["counts"].items()}
            say("resuming the tuning from its checkpoint")
        if unusable:
            say(f"discarding {len(unusable):,} checkpoint files: damaged, or made with other records, options or code")
        for name in unusable:
            self._folder.remove(f"{CHECKPOINT_FOLDER}/{name}")

    def score(self, points: list[Point | None], wanted: np.ndarray, exact: bool = True) -> np.ndarray:
        """Return what `FoldScorer.score` does, and save it within a few seconds.

        A point that failed is always scored again, since the interruption itself may have made it fail.
        """
        self._call_count += 1
        key = _digest(repr((self._call_count, points, exact)).encode() + wanted.tobytes())
        if key in self._saved:
            counts = np.frombuffer(base64.b64decode(self._saved.pop(key))).reshape(*wanted.shape, 3).copy()
            if (failed := np.flatnonzero(np.isnan(counts).any(axis=(1, 2)))).size:
                counts[failed] = self.scorer.score([points[k] for k in failed], wanted[failed], exact)
            self.replayed_calls += 1
            return counts
        counts = self.scorer.score(points, wanted, exact)
        self._unsaved[key] = base64.b64encode(counts.tobytes()).decode()
        if time.monotonic() - self._saved_at_s >= _SAVE_INTERVAL_S:
            self.save()
        return counts

    def save(self) -> None:
        """Write the counts that are not yet saved as a new segment, with the files that the detector has used."""
        if self._unsaved:
            content = json.dumps({"dependencies": self.scorer.dependencies, "counts": self._unsaved}).encode()
            self._folder.write(f"{CHECKPOINT_FOLDER}/{_digest(self._fingerprint + content)}", content)
        self._unsaved, self._saved_at_s = {}, time.monotonic()

    def delete(self) -> None:
        """Delete the checkpoint, once the tuning's results are written."""
        self._unsaved = {}
        self._folder.remove_tree(CHECKPOINT_FOLDER)
