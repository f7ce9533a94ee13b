"""Copying what the store knows of each record into the results: who it is of, and the reference's episodes."""

import pyarrow as pa
import pyarrow.compute as pc

from gpuqrs._util.keys import among, record_keys
from gpuqrs.ingestion.selection import Selection
from gpuqrs.results.folder import ResultFolder
from gpuqrs.results.schemas import OF_RECORDS, RECORD, SCHEMAS


def _episodes(records: pa.Table) -> pa.Table:
    lists = records["episodes"].combine_chunks()
    names, own = records.select(RECORD).take(pc.list_parent_indices(lists)), lists.flatten()
    columns = {name: own.field(name.removesuffix("_s")) for name in ("kind", "name", "lead", "start_s", "stop_s")}
    return pa.table({name: names[name] for name in RECORD} | columns, SCHEMAS["reference_episodes"])


def note(results: ResultFolder, selection: Selection) -> None:
    """A record whose labels were not read this time keeps its episodes, as it does its scores."""
    records = selection.channels.filter(selection.channels["source_files"].is_valid())
    labelled = records if selection.labels_are_final else records.filter(records["annotator"].is_valid())
    tables = records.select(SCHEMAS["records"].names), _episodes(labelled)
    for dataset, new, replaced in zip(OF_RECORDS, tables, (records, labelled), strict=True):
        held = results.read(dataset)
        kept = held.filter(~among(record_keys(held), record_keys(replaced)))
        results.replace(dataset, pa.concat_tables([kept, new.cast(SCHEMAS[dataset])]))
