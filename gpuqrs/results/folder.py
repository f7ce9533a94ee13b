"""Opening a result folder, and writing to it so that a run can stop anywhere and resume."""

from collections.abc import Mapping, Sequence
from typing import Any

import pyarrow as pa

from gpuqrs._util.files import Folder, Place
from gpuqrs.errors import GpuqrsError, InputError
from gpuqrs.results import manifest, ownership
from gpuqrs.results.manifest import Manifest
from gpuqrs.results.ownership import MANIFEST, PART, WHOLE
from gpuqrs.results.parquet import read_file, write_file
from gpuqrs.results.schemas import LEDGER_OF, LEDGERS, SCHEMAS


class ResultFolder:
    """A result folder. Workers get a copy of this, and may `commit` only while their run is the latest."""

    def __init__(self, url: Place) -> None:
        self.folder = Folder(url)
        self.folder.check_name()
        self.token = self.run_id = ""
        self.known_datasets: list[str] | None = None

    def manifest(self) -> Manifest:
        return manifest.read(self.folder)

    def manifest_or_empty(self) -> Manifest:
        return self.manifest() if self.folder.exists(MANIFEST) else manifest.empty()

    def settings(self) -> dict[str, Any]:
        return self.manifest_or_empty()["settings"]

    def holds(self, dataset: str) -> bool:
        """Whether a run has begun this dataset. Until then a folder of that name is the user's."""
        if self.known_datasets is None:
            self.known_datasets = self.manifest_or_empty()["datasets"]
        return dataset in self.known_datasets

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
        held = self.manifest_or_empty()
        ownership.check_datasets(self.folder, datasets, held["datasets"])
        for name, value in settings.items():
            if held["settings"].get(name, value) != value:
                raise InputError(
                    f"{self.folder.url}: holds results with {name} = {held['settings'][name]}, which must not be"
                    f" mixed with {name} = {value}; use another output folder"
                )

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
