"""Run a command-line program as a detector.

The program is started once for each signal, and never through a shell.
"""

import contextlib
import dataclasses
import os
import re
import shlex
import shutil
import subprocess
import tempfile
import threading
import time
import uuid
from dataclasses import dataclass, field
from pathlib import Path
from typing import IO, Any, Self

import numpy as np

from gpuqrs.errors import InputError, check_choice
from gpuqrs.plugins import outputs
from gpuqrs.plugins.declaring import Declaration, Parameters, parse_parameter_value
from gpuqrs.plugins.dependencies import content_digest
from gpuqrs.plugins.loading import Description, DetectorRequest
from gpuqrs.plugins.outputs import DetectorError, DetectorOutput
from gpuqrs.plugins.processes import POLL_INTERVAL_S, ProcessTree, check_working_folder

COMMAND_PREFIX = "exec:"
_INPUT_FILE_NAMES = {"csv": "signal.csv", "f32": "signal.f32", "mat": "signal.mat", "wfdb": "signal"}  # by placeholder
_BUILT_IN_PLACEHOLDERS = (*_INPUT_FILE_NAMES, "fs", "out")
_PLACEHOLDER = re.compile(r"\{(\w+)(?:=([^{}]*))?\}")
_MAX_DETAILS_CHARACTERS = 4000  # of the program's output, kept with a failure
_MAX_LOG_BYTES = 1 << 16  # kept from the end of a stream that holds no beats
# A program's beats may take the first of these, and the second for each second of the signal.
_MAX_BEATS_BYTES, _MAX_BEATS_BYTES_PER_S = 16_000_000, 1000


class _StreamReader(threading.Thread):
    """Read a pipe to its end in the background, counting its bytes in `size` and keeping the last ones in `tail`."""

    def __init__(self, pipe: IO[bytes] | None, kept_bytes: int) -> None:
        super().__init__(daemon=True)
        assert pipe
        self._pipe, self._kept_bytes = pipe, kept_bytes
        self.size, self.tail = 0, bytearray()
        self.start()

    def run(self) -> None:
        """Read the pipe, and close it."""
        with self._pipe:
            while block := self._pipe.read(1 << 16):
                self.size += len(block)
                self.tail += block
                del self.tail[: -self._kept_bytes]


def _signal_as_text(signal: np.ndarray) -> bytes:
    """Encode a signal as text with one sample on each line, and NaN for a missing one."""
    return "".join(map("{:.7g}\n".format, signal.tolist())).replace("nan", "NaN").encode()


def _write_input(input_format: str, path: Path, signal: np.ndarray, fs: float) -> None:
    """Write a signal to a file for the program to read, as csv, f32, mat or wfdb."""
    if input_format == "mat":
        from scipy.io import savemat

        savemat(path, {"ecg": signal[:, None], "fs": float(fs)})
    elif input_format == "wfdb":
        import wfdb

        wfdb.wrsamp(path.name, fs, ["mV"], ["ECG"], signal[:, None], fmt=["16"], write_dir=str(path.parent))
    else:
        path.write_bytes(_signal_as_text(signal) if input_format == "csv" else signal.astype("<f4").tobytes())


def _parse_beats(text: str) -> dict[str, Any]:
    """Parse a program's output into the columns `sample` and, where present, `label` and `confidence`.

    Each line is one beat: its sample index, then optionally a label, a confidence or both. A first line that starts
    with the field "sample", "samples" or "x" is skipped as a header.
    """
    rows = [re.split(r"[,;\s]+", line.replace('"', "").strip()) for line in text.splitlines() if line.strip()]
    rows = rows[1:] if rows and rows[0][0].lower() in ("sample", "samples", "x") else rows
    try:
        samples, *extra_columns = zip(*rows, strict=True) if rows else [()]
        columns: dict[str, Any] = {"sample": np.array(samples, float)}
        for column in extra_columns:
            name = "confidence" if column[0][0] in "0123456789." else "label"
            if name in columns:
                raise ValueError
            columns[name] = np.array(column, float) if name == "confidence" else column
    except (IndexError, ValueError):
        raise DetectorError(
            "the program must give a line for each beat, its sample first", text[:_MAX_DETAILS_CHARACTERS]
        ) from None
    return columns


@dataclass(frozen=True)
class ProgramDetector:
    """Represent an external detector that is a command-line program.

    `words` is the command, split as a shell would split it. It may hold placeholders: {csv}, {f32}, {mat} or {wfdb} for
    the input file, {fs} for the sampling rate, {out} for the output file, and {name=default} for a parameter. `folder`
    is the working folder, `timeout` the seconds allowed for one signal, and `keywords` the parameters that the user has
    set. `job_id` tells one job's use of the detector from another's.
    """

    words: tuple[str, ...]
    folder: str
    timeout: float
    keywords: dict[str, Any] = field(default_factory=dict)
    job_id: str = field(default_factory=lambda: uuid.uuid4().hex, repr=False, compare=False)

    @classmethod
    def from_command(cls, command: str, timeout: float) -> Self:
        """Parse an `exec:` command, and check that its program exists and its placeholders are known."""
        try:
            words = shlex.split(command.removeprefix(COMMAND_PREFIX))
        except ValueError as error:
            raise InputError(f"{command}: {error}") from None
        if not words or not shutil.which(words[0]):
            raise InputError(f"{command}: there is no program {words[0] if words else ''!r} that can be run")
        program = cls(tuple(words), str(Path.cwd()), timeout)
        for name, default in program._placeholders():
            if default is None and name not in program.description.parameters.defaults:
                check_choice("placeholder", name, _BUILT_IN_PLACEHOLDERS)
        return program

    def _placeholders(self) -> list[tuple[str, str | None]]:
        """Return the name of each placeholder in the command, with its default or None."""
        return [(match[1], match[2]) for word in self.words for match in _PLACEHOLDER.finditer(word)]

    @property
    def description(self) -> Description:
        """Describe the program as an unbatched detector whose parameters are the placeholders that have defaults."""
        defaults = {
            name: parse_parameter_value(name, text, None) for name, text in self._placeholders() if text is not None
        }
        return Description(Declaration(), Parameters(defaults))

    def identity(self) -> str:
        """Return the text that stands for the command and its parameters in a fingerprint."""
        return f"{shlex.join(self.words)} {sorted(self.keywords.items())}"

    def with_keywords(self, keywords: dict[str, Any]) -> Self:
        """Return a copy whose parameters are replaced by `keywords`."""
        return dataclasses.replace(self, keywords=keywords)

    def _start(self, words: list[str], stdin: bytes) -> ProcessTree:
        """Start a command in the working folder with `stdin` as its input, or raise `DetectorError`."""
        # Windows would look for a relative path in the worker's own folder.
        executable = Path(self.folder, words[0]) if os.path.dirname(words[0]) else None  # noqa: PTH120
        options = {"executable": executable, "cwd": self.folder, "env": {**os.environ, "PWD": self.folder}}
        with tempfile.TemporaryFile() as input_file:
            input_file.write(stdin)
            input_file.seek(0)
            try:
                pipe = subprocess.PIPE
                return ProcessTree(words, stdin=input_file, stdout=pipe, stderr=pipe, bufsize=0, **options)
            except OSError as error:
                raise DetectorError(f"the program {words[0]} cannot be started: {error.strerror}") from None

    def _run(self, words: list[str], stdin: bytes, out_file: Path | None, max_bytes: int) -> str:
        """Run a command with `stdin` as its input and return what it prints, or raise `DetectorError`.

        Its beats, in `out_file` or else on stdout, may take `max_bytes`. Of its other output only the end is kept.
        Whatever the program has started is killed afterwards.
        """
        child = self._start(words, stdin)
        printed = _StreamReader(child.stdout, _MAX_LOG_BYTES if out_file else max_bytes)
        logged = _StreamReader(child.stderr, _MAX_LOG_BYTES)

        def check_size() -> None:
            """Raise `DetectorError` if the beats take too many bytes."""
            with contextlib.suppress(OSError):  # the file need not exist yet
                if (out_file.stat().st_size if out_file else printed.size) > max_bytes:
                    raise DetectorError(
                        f"the program wrote over {max_bytes:,} bytes to {'{out}' if out_file else 'stdout'},"
                        " the limit for the beats of a signal of this length"
                    )

        try:
            with child.watched("the program", self.timeout, check_size):
                child.wait()
                for reader in (printed, logged):
                    while reader.is_alive() and not child.problem:
                        reader.join(POLL_INTERVAL_S)
        finally:
            child.kill()
            child.wait()
        if child.problem:
            raise child.problem
        check_size()
        stdout, stderr = (reader.tail.decode(errors="replace") for reader in (printed, logged))
        if child.returncode:
            last_line = "".join(f": {line[:200]}" for line in stderr.strip().splitlines()[-1:])
            raise DetectorError(
                f"the program ended with status {child.returncode}{last_line}", stderr[-_MAX_DETAILS_CHARACTERS:]
            )
        return stdout

    def call(self, request: DetectorRequest) -> DetectorOutput:
        """Run the program on one signal, and return its beats.

        The input and output files have fixed names in a temporary folder, so the program never sees a record's name.
        With no placeholder for an input file the signal goes to stdin as text, and with no {out} the beats are read
        from stdout. The executable and every file that the command names count as dependencies.
        """
        check_working_folder(self.folder)
        signal, placeholders = request.signals, {name for name, _ in self._placeholders()}
        values = {**self.description.parameters.defaults, **self.keywords, "fs": f"{request.fs:.12g}"}
        words_without_files = (
            _PLACEHOLDER.sub(lambda match: str(values.get(match[1], "")), word) for word in self.words
        )
        files = {
            Path(self.folder, part) for word in words_without_files for part in (word, word.rpartition("=")[2]) if part
        }
        files.add(Path(self.folder, shutil.which(self.words[0]) or self.words[0]))
        dependencies = {str(file): content_digest(str(file)) for file in filter(os.path.isfile, files)}
        with tempfile.TemporaryDirectory(prefix="gpuqrs-") as temp_folder:
            values |= {
                placeholder: Path(temp_folder, name)
                for placeholder, name in {**_INPUT_FILE_NAMES, "out": "beats.txt"}.items()
            }
            for placeholder in placeholders & _INPUT_FILE_NAMES.keys():
                _write_input(placeholder, values[placeholder], signal, request.fs)
            words = [_PLACEHOLDER.sub(lambda match: str(values[match[1]]), word) for word in self.words]
            stdin = b"" if placeholders & _INPUT_FILE_NAMES.keys() else _signal_as_text(signal)
            max_bytes = _MAX_BEATS_BYTES + _MAX_BEATS_BYTES_PER_S * int(signal.size / request.fs)
            start = time.perf_counter()
            stdout = self._run(words, stdin, values["out"] if "out" in placeholders else None, max_bytes)
            seconds = time.perf_counter() - start
            if "out" in placeholders and not values["out"].is_file():
                raise DetectorError("the program did not write the file {out}", stdout[-_MAX_DETAILS_CHARACTERS:])
            text = values["out"].read_text(errors="replace") if "out" in placeholders else stdout
        if text.count("\n") > 2 * signal.size + 2:  # allowing for a header and blank lines; parsing is costly
            raise DetectorError(
                f"the program gave far more lines than the signal's {signal.size} samples",
                text[:_MAX_DETAILS_CHARACTERS],
            )
        return DetectorOutput([outputs.validate_output(_parse_beats(text), signal.size)], seconds, dependencies)
