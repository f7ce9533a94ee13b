"""Opening a result folder, and writing to it so that a run can stop anywhere and resume."""

import contextlib
import errno
import platform
from collections.abc import Iterator, Mapping, Sequence
from pathlib import Path
from typing import Any

import pyarrow as pa

from gpuqrs._files import PARTIAL, Folder, Place, WriteError
from gpuqrs.errors import GpuqrsError, InputError
from gpuqrs.results import journal, manifest, ownership
from gpuqrs.results.manifest import Manifest
from gpuqrs.results.ownership import MANIFEST, PART, WHOLE
from gpuqrs.results.parquet import read_file, write_file
from gpuqrs.results.schemas import FORMAT_VERSION, LEDGER_OF, LEDGERS, SCHEMAS, WIDER_THAN_IN_OLDER_FORMATS


class ResultFolder:
    """A result folder. Workers get a copy of this, and may `commit` only while their run is the latest."""

    def __init__(self, url: Place) -> None:
        self.folder = Folder(url)
        self.folder.check_name()
        self.token = self.run_id = ""
        self._datasets: list[str] | None = None

    def manifest(self) -> Manifest:
        return manifest.read(self.folder)

    def _manifest_or_empty(self) -> Manifest:
        return self.manifest() if self.folder.exists(MANIFEST) else manifest.empty()

    def settings(self) -> dict[str, Any]:
        return self._manifest_or_empty()["settings"]

    def holds(self, dataset: str) -> bool:
        """Whether a run has begun this dataset. Until then a folder of that name is the user's."""
        if self._datasets is None:
            self._datasets = self._manifest_or_empty()["datasets"]
        return dataset in self._datasets

    def parts(self, dataset: str) -> list[str]:
        return list(filter(PART.fullmatch, self.folder.names(dataset))) if self.holds(dataset) else []

    def files(self, dataset: str) -> list[str]:
        """Our files, but not those of a task that never reached its ledger."""
        names = self.folder.names(dataset) if self.holds(dataset) else []
        done = set(self.parts(LEDGER_OF.get(dataset, dataset))) if names else set()
        return [f"{dataset}/{name}" for name in names if name == WHOLE or name in done]

    def read(self, dataset: str) -> pa.Table:
        tables = [read_file(self.folder, file) for file in self.files(dataset)]
        return pa.concat_tables([SCHEMAS[dataset].empty_table(), *tables])

    def ledger(self, dataset: str, columns: Sequence[str]) -> pa.Table:
        """What is done, with the `part` that holds each row."""
        tables = [SCHEMAS[dataset].empty_table().select(columns).append_column("part", pa.array([], pa.string()))]
        for part in self.parts(dataset):
            table = read_file(self.folder, f"{dataset}/{part}", columns)
            tables.append(table.append_column("part", pa.repeat(part, table.num_rows)))
        return pa.concat_tables(tables).combine_chunks()

    def check(self, settings: Mapping[str, Any], datasets: Sequence[str]) -> None:
        """Refuse a run that would harm the user's files, or whose rows could not be told from older ones."""
        held = self._manifest_or_empty()
        ownership.check_datasets(self.folder, datasets, held["datasets"])
        for name, value in settings.items():
            if held["settings"].get(name, value) != value:
                raise InputError(
                    f"{self.folder.url}: holds results with {name} = {held['settings'][name]}, which must not be"
                    f" mixed with {name} = {value}; use another output folder"
                )

    @contextlib.contextmanager
    def _lock(self) -> Iterator[None]:
        if not self.folder.local or platform.system() == "Windows":
            yield
            return
        import fcntl

        try:
            Path(self.folder.root).mkdir(parents=True, exist_ok=True)
            file = Path(self.folder.path(".lock")).open("a")  # noqa: SIM115
        except OSError as error:
            raise WriteError(f"cannot write to {self.folder.url}: {error.strerror}") from error
        with file:
            try:
                fcntl.flock(file, fcntl.LOCK_EX | fcntl.LOCK_NB)
            except OSError as error:  # some cluster file systems have no locks; the token still fences
                if error.errno in (errno.EAGAIN, errno.EACCES):
                    raise InputError(f"{self.folder.url}: another gpuqrs run is writing to it") from None
            yield

    @contextlib.contextmanager
    def run(
        self, step: str, settings: Mapping[str, Any], datasets: Sequence[str], parameters: Mapping[str, Any]
    ) -> Iterator[dict[str, Any]]:
        """Take the folder over for one run, which may write `datasets`.

        What is put into the yielded entry is saved in the manifest.
        """
        self.check(settings, datasets)  # a refusal leaves not even the lock behind
        with self._lock():
            self.check(settings, datasets)
            held = self._manifest_or_empty()
            self._datasets = held["datasets"]
            if held["format_version"] < FORMAT_VERSION:
                self._add_new_columns()
            entry = manifest.add_run(held, step, parameters)
            self.token, self.run_id = held["token"], entry["id"]
            self._datasets = sorted({*held["datasets"], *datasets})
            held.update(
                format_version=FORMAT_VERSION, datasets=self._datasets, settings=held["settings"] | {**settings}
            )
            self.folder.write_json(MANIFEST, held)
            for dataset in datasets:  # so that a dataset with no rows still opens, with its columns
                if not self.folder.exists(f"{dataset}/{WHOLE}"):
                    self.replace(dataset, SCHEMAS[dataset].empty_table())
            journal.finish(self.folder)
            run_ids = {run.get("id") for run in held["runs"]}
            self._sweep(run_ids)
            yield entry
            self._sweep(run_ids)
            entry["finished"] = True
            self.folder.write_json(MANIFEST, held)

    def _add_new_columns(self) -> None:
        """From an older format, so that all of a dataset's files have the same columns for any reader."""
        for dataset in WIDER_THAN_IN_OLDER_FORMATS:
            for file in self.files(dataset):
                write_file(self.folder, file, read_file(self.folder, file))

    def _sweep(self, run_ids: set[str]) -> None:
        """Delete what this folder's runs left half done."""
        done = {ledger: set(self.parts(ledger)) for ledger in LEDGERS}
        for dataset in self._datasets or ():
            for name in self.folder.names(dataset):
                part = PART.fullmatch(name)
                orphan = part and dataset in LEDGER_OF and part[1] in run_ids and name not in done[LEDGER_OF[dataset]]
                if orphan or PARTIAL.fullmatch(name):
                    self.folder.remove(f"{dataset}/{name}")

    def replace(self, dataset: str, table: pa.Table) -> None:
        """Write a dataset that is small enough to be one file."""
        assert self.holds(dataset), dataset
        write_file(self.folder, f"{dataset}/{WHOLE}", table)

    def _check_token(self) -> None:
        try:
            held = self.folder.read_json(MANIFEST)
        except FileNotFoundError:
            raise GpuqrsError(
                f"a worker cannot see {self.folder.url}; results need storage that all workers share"
            ) from None
        if held["token"] != self.token:
            raise GpuqrsError(f"{self.folder.url}: a later run has taken this folder over")

    def commit(self, ledger: str, name: str, tables: Mapping[str, pa.Table]) -> None:
        """Write one task's rows. A task that runs twice writes the same files again."""
        for dataset in (*LEDGERS[ledger], ledger):
            if dataset in (ledger, *LEDGERS[ledger][:1]):
                self._check_token()
            if dataset in tables and tables[dataset].num_rows:
                write_file(self.folder, f"{dataset}/part-{name}.parquet", tables[dataset])

    def discard(self, ledger: str, name: str) -> None:
        """Undo whatever a lost task committed. Without its ledger's part, the rest is swept."""
        self.folder.remove(f"{ledger}/part-{name}.parquet")
