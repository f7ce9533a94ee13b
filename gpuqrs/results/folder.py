"""Open a result folder, and write to it so that a run can stop anywhere and resume.

A task writes one *part* file into each of its datasets. Its part of the *completion dataset* comes last, and marks the
task as complete. A receipt then adds the parts to the inventory.
"""

from collections.abc import Mapping, Sequence
from typing import Any

import pyarrow as pa

from gpuqrs._util.files import Folder, PathOrUrl
from gpuqrs.errors import GpuqrsError, InputError
from gpuqrs.results import inventory, manifest, ownership
from gpuqrs.results.manifest import Manifest
from gpuqrs.results.ownership import MANIFEST_FILE, PART_FILE_PATTERN, SINGLE_FILE
from gpuqrs.results.parquet import encode_dataset_file, read_dataset_file
from gpuqrs.results.schemas import COMPLETION_DATASET_OF, DEPENDENT_DATASETS, SCHEMAS


class ResultFolder:
    """Read and write the datasets of a result folder.

    `start_run` sets `token` and `run_id`. Each worker gets a copy of this object, and may `commit` only while its
    token is the manifest's, that is, while its run is the latest. `known_datasets` caches the manifest's list of
    datasets.
    """

    def __init__(self, url: PathOrUrl) -> None:
        self.folder = Folder(url)
        self.folder.check_name()
        self.token = self.run_id = ""
        self.known_datasets: list[str] | None = None

    def manifest(self) -> Manifest:
        """Read the manifest, or raise `InputError` if this is not a result folder."""
        return manifest.read_manifest(self.folder)

    def manifest_or_empty(self) -> Manifest:
        """Read the manifest, or return an empty one if no run has written here."""
        return self.manifest() if self.folder.exists(MANIFEST_FILE) else manifest.empty_manifest()

    def settings(self) -> dict[str, Any]:
        """Return the settings that all of the folder's results share, such as the scoring protocol."""
        return self.manifest_or_empty()["settings"]

    def has_dataset(self, dataset: str) -> bool:
        """Return whether any run has begun this dataset. Until then, a subfolder of that name is the user's."""
        if self.known_datasets is None:
            self.known_datasets = self.manifest_or_empty()["datasets"]
        return dataset in self.known_datasets

    def parts(self, dataset: str) -> list[str]:
        """Return the names of a dataset's part files, whether or not their tasks completed."""
        return (
            list(filter(PART_FILE_PATTERN.fullmatch, self.folder.list_names(dataset)))
            if self.has_dataset(dataset)
            else []
        )

    def files(self, dataset: str) -> list[str]:
        """Return a dataset's valid files, each as DATASET/FILE.

        This leaves out the user's files, and the parts of any task that never wrote to its completion dataset.
        """
        names = self.folder.list_names(dataset) if self.has_dataset(dataset) else []
        completed_parts = set(self.parts(COMPLETION_DATASET_OF.get(dataset, dataset))) if names else set()
        return [f"{dataset}/{name}" for name in names if name == SINGLE_FILE or name in completed_parts]

    def read(self, dataset: str) -> pa.Table:
        """Read all the valid files of a dataset into one table."""
        tables = [read_dataset_file(self.folder, file) for file in self.files(dataset)]
        return pa.concat_tables([SCHEMAS[dataset].empty_table(), *tables])

    def read_completed(self, dataset: str, columns: Sequence[str], parts: Sequence[str] | None = None) -> pa.Table:
        """Read `columns` of a completion dataset, or of some `parts`, with a column `part` naming each row's file."""
        tables = [SCHEMAS[dataset].empty_table().select(columns).append_column("part", pa.array([], pa.string()))]
        for part in self.parts(dataset) if parts is None else parts:
            table = read_dataset_file(self.folder, f"{dataset}/{part}", columns)
            tables.append(table.append_column("part", pa.repeat(part, table.num_rows)))
        return pa.concat_tables(tables).combine_chunks()

    def check_can_run(self, settings: Mapping[str, Any], datasets: Sequence[str]) -> None:
        """Raise `InputError` if a run with these settings and datasets must not write here.

        A run is refused if it would overwrite the user's files, or if its settings differ from those of the existing
        rows, from which its own could not be told apart.
        """
        saved_manifest = self.manifest_or_empty()
        ownership.check_datasets_are_free(self.folder, datasets, saved_manifest["datasets"])
        for name, value in settings.items():
            saved_value = saved_manifest["settings"].get(name, value)
            if saved_value != value:
                raise InputError(
                    f"{self.folder.url}: holds results with {name} = {saved_value}, which must not be"
                    f" mixed with {name} = {value}; use another output folder"
                )

    def replace_dataset(self, dataset: str, table: pa.Table) -> None:
        """Replace the content of a dataset that is small enough to be one file."""
        assert self.has_dataset(dataset), dataset
        inventory.rewrite_file(self.folder, f"{dataset}/{SINGLE_FILE}", table)

    def _check_token(self) -> None:
        """Raise `GpuqrsError` if this process cannot see the folder, or if a later run has taken it over."""
        try:
            saved_manifest = self.folder.read_json(MANIFEST_FILE)
        except FileNotFoundError:
            raise GpuqrsError(
                f"a worker cannot see {self.folder.url}; results need storage that all workers share"
            ) from None
        if saved_manifest["token"] != self.token:
            raise GpuqrsError(f"{self.folder.url}: a later run has taken this folder over")

    def commit(self, completion_dataset: str, task_name: str, tables: Mapping[str, pa.Table]) -> None:
        """Write one task's tables as part files, with the completion dataset's last, and then their receipt.

        `tables` maps each dataset to its rows. Empty tables get no file. A task that runs twice writes the same files
        again. Raises `GpuqrsError` if a later run has taken the folder over.
        """
        part, receipt = f"part-{task_name}.parquet", {}
        for dataset in (*DEPENDENT_DATASETS[completion_dataset], completion_dataset):
            # Check before the first file, and again before the one that makes the task count as complete.
            if dataset in (completion_dataset, *DEPENDENT_DATASETS[completion_dataset][:1]):
                self._check_token()
            if dataset in tables and tables[dataset].num_rows:
                file = f"{dataset}/{part}"
                content = encode_dataset_file(file, tables[dataset])
                inventory.write_key_copy(self.folder, file, tables[dataset])
                self.folder.write(file, content)
                receipt[file] = inventory.state_of(content)
        if f"{completion_dataset}/{part}" in receipt:
            self.folder.write_json(inventory.receipt_of(part), receipt)

    def discard_task(self, completion_dataset: str, task_name: str) -> None:
        """Undo the commit of a task whose worker was lost, by deleting its receipt and its completion part.

        Its other parts are then ignored, and are deleted at the end of the run.
        """
        part = f"part-{task_name}.parquet"
        self.folder.remove(inventory.receipt_of(part))
        inventory.remove_file(self.folder, f"{completion_dataset}/{part}")
