"""Opening a result folder, and writing to it so that a run can stop anywhere and resume."""

import contextlib
import datetime
import errno
import importlib.metadata
import platform
import uuid
from collections.abc import Iterator, Mapping, Sequence
from pathlib import Path
from typing import Any

import pyarrow as pa

from gpuqrs import __version__
from gpuqrs._files import PARTIAL, Folder, WriteError
from gpuqrs._keys import among, keys
from gpuqrs.errors import GpuqrsError, InputError
from gpuqrs.results.schemas import FORMAT_VERSION, LEDGERS, SCHEMAS

MANIFEST = "gpuqrs.json"
_WHOLE = "all.parquet"
_PACKAGES = ("numpy", "scipy", "numba", "zarr", "dask", "pyarrow", "cupy-cuda12x", "cupy-cuda13x")


def table_of(dataset: str, rows: Sequence[Mapping[str, Any]]) -> pa.Table:
    return pa.Table.from_pylist(rows, SCHEMAS[dataset])


def package_versions() -> dict[str, str]:
    found = {"gpuqrs": __version__, "python": platform.python_version()}
    for name in _PACKAGES:
        with contextlib.suppress(importlib.metadata.PackageNotFoundError):
            found[name] = importlib.metadata.version(name)
    return found


class Results:
    """A result folder. Workers get a copy of this, and may `commit` only while their run is the latest."""

    def __init__(self, url: str | Path) -> None:
        self.folder, self.token = Folder(url), ""

    def manifest(self) -> dict[str, Any]:
        if not self.folder.exists(MANIFEST):
            raise InputError(f"{self.folder.url}: is not a result folder: it has no {MANIFEST}")
        content = self.folder.read_json(MANIFEST)
        if content.get("format_version") != FORMAT_VERSION:
            version = content.get("format_version")
            raise InputError(f"{self.folder.url}: has result format {version}; upgrade gpuqrs to read it")
        return content

    def files(self, dataset: str) -> list[str]:
        return [f"{dataset}/{name}" for name in self.folder.names(dataset, ".parquet")]

    def parts(self, dataset: str) -> list[str]:
        return [name for name in self.folder.names(dataset, ".parquet") if name.startswith("part-")]

    def read(self, dataset: str) -> pa.Table:
        return pa.concat_tables([SCHEMAS[dataset].empty_table(), *map(self.folder.read_table, self.files(dataset))])

    def ledger(self, dataset: str, columns: Sequence[str]) -> pa.Table:
        """What is done, with the `part` that holds each row."""
        tables = [SCHEMAS[dataset].empty_table().select(columns).append_column("part", pa.array([], pa.string()))]
        for part in self.parts(dataset):
            table = self.folder.read_table(f"{dataset}/{part}", columns)
            tables.append(table.append_column("part", pa.repeat(part, table.num_rows)))
        return pa.concat_tables(tables).combine_chunks()

    def check_settings(self, settings: Mapping[str, Any]) -> None:
        """Refuse settings under which new rows could not be told from the old."""
        held = self.manifest()["settings"] if self.folder.exists(MANIFEST) else {}
        for name, value in settings.items():
            if held.get(name, value) != value:
                raise InputError(
                    f"{self.folder.url}: holds results with {name} = {held[name]}, which must not be mixed with"
                    f" {name} = {value}; use another output folder"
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
        """Take the folder over for one run. What is put into the yielded entry is saved in the manifest."""
        with self._lock():
            self.check_settings(settings)
            fresh: dict[str, Any] = {"format_version": FORMAT_VERSION, "settings": {}, "runs": []}
            manifest = self.manifest() if self.folder.exists(MANIFEST) else fresh
            started = datetime.datetime.now(datetime.UTC).isoformat(timespec="seconds")
            entry = {"step": step, "started": started, "finished": False, **parameters, "packages": package_versions()}
            self.token = manifest["token"] = uuid.uuid4().hex
            manifest["settings"].update(settings)
            manifest["runs"].append(entry)
            self.folder.write_json(MANIFEST, manifest)
            for dataset in datasets:  # so that a dataset with no rows still opens, with its columns
                if not self.folder.exists(f"{dataset}/{_WHOLE}"):
                    self.replace(dataset, SCHEMAS[dataset].empty_table())
            self._sweep()
            yield entry
            self._sweep()
            entry["finished"] = True
            self.folder.write_json(MANIFEST, manifest)

    def _sweep(self) -> None:
        """Delete what tasks wrote without reaching their ledger."""
        for ledger, others in LEDGERS.items():
            done = set(self.parts(ledger))
            for dataset in (ledger, *others):
                for name in [*set(self.parts(dataset)) - done, *self.folder.names(dataset, PARTIAL)]:
                    self.folder.remove(f"{dataset}/{name}")

    def replace(self, dataset: str, table: pa.Table) -> None:
        """Write a dataset that is small enough to be one file."""
        self.folder.write_table(f"{dataset}/{_WHOLE}", table)

    def _write_part(self, dataset: str, part: str, table: pa.Table) -> None:
        # Text may arrive dictionary-encoded, for speed. Without Arrow's own schema it reads back as strings.
        text = [field.name for field in SCHEMAS[dataset] if field.type == pa.string()]
        options: dict[str, Any] = {"store_schema": False, "use_dictionary": text}
        if dataset == "beats":
            deltas = dict.fromkeys(("sample", "q_sample", "s_sample"), "DELTA_BINARY_PACKED")
            options.update(column_encoding=deltas, write_statistics=False, write_batch_size=1 << 15)
        self.folder.write_table(f"{dataset}/{part}", table, **options)

    def _check_token(self) -> None:
        if not self.folder.exists(MANIFEST):
            raise GpuqrsError(f"a worker cannot see {self.folder.url}; results need storage that all workers share")
        if self.manifest()["token"] != self.token:
            raise GpuqrsError(f"{self.folder.url}: a later run has taken this folder over")

    def commit(self, ledger: str, name: str, tables: Mapping[str, pa.Table]) -> None:
        """Write one task's rows. A task that runs twice writes the same files again."""
        part = f"part-{name}.parquet"
        for dataset in (*LEDGERS[ledger], ledger):
            if dataset in (ledger, *LEDGERS[ledger][:1]):
                self._check_token()
            if dataset in tables and tables[dataset].num_rows:
                self._write_part(dataset, part, tables[dataset])

    def withdraw(self, ledger: str, stale: pa.Table, columns: Sequence[str]) -> None:
        """Remove the rows that belong to the ledger rows `stale`, which `columns` identify."""
        gone = keys(stale, columns)
        mirrored = [{"lead": "other_lead", "detector": "other_detector"}.get(name, name) for name in columns]
        # The ledger goes last, so that an interrupted withdrawal is found and finished by the next run.
        for dataset in (*LEDGERS[ledger], ledger):
            present = set(self.parts(dataset))
            for part in present if dataset == "agreement" else present & set(stale["part"].to_pylist()):
                table = self.folder.read_table(f"{dataset}/{part}")
                drop = among(keys(table, columns), gone)
                if dataset == "agreement":
                    drop = drop | among(keys(table, mirrored), gone)
                if drop.all():
                    self.folder.remove(f"{dataset}/{part}")
                elif drop.any():
                    self._write_part(dataset, part, table.filter(~drop))
