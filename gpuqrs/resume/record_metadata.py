"""Copy what the store knows of each record into the results: its subject, its notes and its reference episodes."""

import pyarrow as pa
import pyarrow.compute as pc

from gpuqrs._util.keys import is_among, record_keys
from gpuqrs.ingestion.selection import Selection
from gpuqrs.results.folder import ResultFolder
from gpuqrs.results.schemas import RECORD_DATASETS, RECORD_KEY, SCHEMAS


def _episode_rows(records: pa.Table) -> pa.Table:
    """Flatten the `episodes` lists of these index rows into rows of `reference_episodes`."""
    episode_lists = records["episodes"].combine_chunks()
    record_names, episodes = (
        records.select(RECORD_KEY).take(pc.list_parent_indices(episode_lists)),
        episode_lists.flatten(),
    )
    columns = {name: episodes.field(name.removesuffix("_s")) for name in ("kind", "name", "lead", "start_s", "stop_s")}
    return pa.table({name: record_names[name] for name in RECORD_KEY} | columns, SCHEMAS["reference_episodes"])


def update_record_datasets(results: ResultFolder, selection: Selection) -> None:
    """Replace the selected records' rows in the datasets `records` and `reference_episodes`.

    A record whose labels were not read in this run keeps its episodes, as it does its scores.
    """
    records = selection.channels.filter(selection.channels["source_files"].is_valid())
    labelled = records if selection.labels_are_final else records.filter(records["annotator"].is_valid())
    tables = records.select(SCHEMAS["records"].names), _episode_rows(labelled)
    for dataset, new_rows, replaced_records in zip(RECORD_DATASETS, tables, (records, labelled), strict=True):
        old_rows = results.read(dataset)
        kept_rows = old_rows.filter(~is_among(record_keys(old_rows), record_keys(replaced_records)))
        results.replace_dataset(dataset, pa.concat_tables([kept_rows, new_rows.cast(SCHEMAS[dataset])]))
