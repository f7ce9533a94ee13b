"""A command-line program as a detector. It is started for each signal, and never through a shell."""

import contextlib
import dataclasses
import os
import re
import shlex
import shutil
import signal as signals_of_processes
import subprocess
import tempfile
import time
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any, Self

import numpy as np

from gpuqrs.errors import InputError, check_choice
from gpuqrs.plugins import answers
from gpuqrs.plugins.answers import Answer, DetectorError
from gpuqrs.plugins.declaring import Declaration, Parameters, parsed
from gpuqrs.plugins.loading import Description, Request
from gpuqrs.plugins.watching import digest_of

PREFIX = "exec:"
_INPUTS = {"csv": "signal.csv", "f32": "signal.f32", "mat": "signal.mat", "wfdb": "signal"}
_GIVEN = (*_INPUTS, "fs", "out")
_PLACEHOLDER = re.compile(r"\{(\w+)(?:=([^{}]*))?\}")
_LAST_WORDS = 4000  # characters of stderr that a failure keeps


def _as_text(signal: np.ndarray) -> bytes:
    return "".join(map("{:.7g}\n".format, signal.tolist())).replace("nan", "NaN").encode()


def _write(kind: str, path: Path, signal: np.ndarray, fs: float) -> None:
    if kind == "mat":
        from scipy.io import savemat

        savemat(path, {"ecg": signal[:, None], "fs": float(fs)})
    elif kind == "wfdb":
        import wfdb

        wfdb.wrsamp(path.name, fs, ["mV"], ["ECG"], signal[:, None], fmt=["16"], write_dir=str(path.parent))
    else:
        path.write_bytes(_as_text(signal) if kind == "csv" else signal.astype("<f4").tobytes())


def _beats(text: str) -> dict[str, Any]:
    """A line for each beat: its sample, and perhaps a label, a confidence or both. A header is passed over."""
    rows = [re.split(r"[,;\s]+", line.replace('"', "").strip()) for line in text.splitlines() if line.strip()]
    rows = rows[1:] if rows and rows[0][0].lower() in ("sample", "samples", "x") else rows
    try:
        first, *others = zip(*rows, strict=True) if rows else [()]
        columns: dict[str, Any] = {"sample": np.array(first, float)}
        for column in others:
            name = "confidence" if column[0][0] in "0123456789." else "label"
            if name in columns:
                raise ValueError
            columns[name] = np.array(column, float) if name == "confidence" else column
    except (IndexError, ValueError):
        raise DetectorError(
            "the program must give a line for each beat, its sample first", text[:_LAST_WORDS]
        ) from None
    return columns


@dataclass(frozen=True)
class Program:
    """`words` hold placeholders: {csv}, {f32}, {mat} or {wfdb}; {fs}; {out}; and parameters, as {name=default}."""

    words: tuple[str, ...]
    folder: str
    timeout: float
    keywords: dict[str, Any] = field(default_factory=dict)

    @classmethod
    def of(cls, text: str, timeout: float) -> Self:
        try:
            words = shlex.split(text.removeprefix(PREFIX))
        except ValueError as error:
            raise InputError(f"{text}: {error}") from None
        if not words or not shutil.which(words[0]):
            raise InputError(f"{text}: there is no program {words[0] if words else ''!r} that can be run")
        program = cls(tuple(words), str(Path.cwd()), timeout)
        for name, default in program._placeholders():
            if default is None and name not in program.description.parameters.defaults:
                check_choice("placeholder", name, _GIVEN)
        return program

    def _placeholders(self) -> list[tuple[str, str | None]]:
        return [(found[1], found[2]) for word in self.words for found in _PLACEHOLDER.finditer(word)]

    @property
    def description(self) -> Description:
        defaults = {name: parsed(name, text, None) for name, text in self._placeholders() if text is not None}
        return Description(Declaration(), Parameters(defaults))

    def identity(self) -> str:
        return f"{shlex.join(self.words)} {sorted(self.keywords.items())}"

    def with_keywords(self, keywords: dict[str, Any]) -> Self:
        return dataclasses.replace(self, keywords=keywords)

    def _run(self, words: list[str], given: bytes) -> str:
        """What it prints. On a timeout its own children are stopped too."""
        pipe = subprocess.PIPE
        try:
            child = subprocess.Popen(words, stdin=pipe, stdout=pipe, stderr=pipe, cwd=self.folder, process_group=0)
        except OSError as error:
            raise DetectorError(f"the program {words[0]} cannot be started: {error.strerror}") from None
        with child:
            try:
                printed, complaint = (own.decode(errors="replace") for own in child.communicate(given, self.timeout))
            except subprocess.TimeoutExpired:
                raise DetectorError(f"the program gave no answer within {self.timeout:g} s") from None
            finally:
                with contextlib.suppress(OSError):
                    os.killpg(child.pid, signals_of_processes.SIGKILL)
        if child.returncode:
            last = "".join(f": {line[:200]}" for line in complaint.strip().splitlines()[-1:])
            raise DetectorError(f"the program ended with status {child.returncode}{last}", complaint[-_LAST_WORDS:])
        return printed

    def call(self, request: Request) -> Answer:
        """Files have fixed names in a temporary folder, so the program never meets a record's name."""
        signal, used = request.signals, {name for name, _ in self._placeholders()}
        values = {**self.description.parameters.defaults, **self.keywords, "fs": f"{request.fs:.12g}"}
        named = (_PLACEHOLDER.sub(lambda found: str(values.get(found[1], "")), word) for word in self.words)
        files = {Path(self.folder, part) for word in named for part in (word, word.rpartition("=")[2]) if part}
        files.add(Path(self.folder, shutil.which(self.words[0]) or self.words[0]))
        dependencies = {str(file): digest_of(str(file)) for file in filter(os.path.isfile, files)}
        with tempfile.TemporaryDirectory(prefix="gpuqrs-") as scratch:
            values |= {kind: Path(scratch, name) for kind, name in {**_INPUTS, "out": "beats.txt"}.items()}
            for kind in used & _INPUTS.keys():
                _write(kind, values[kind], signal, request.fs)
            words = [_PLACEHOLDER.sub(lambda found: str(values[found[1]]), word) for word in self.words]
            given, start = b"" if used & _INPUTS.keys() else _as_text(signal), time.perf_counter()
            printed = self._run(words, given)
            seconds = time.perf_counter() - start
            if "out" in used and not values["out"].is_file():
                raise DetectorError("the program did not write the file {out}", printed[-_LAST_WORDS:])
            text = values["out"].read_text(errors="replace") if "out" in used else printed
        return Answer([answers.checked(_beats(text), signal.size)], seconds, dependencies)
