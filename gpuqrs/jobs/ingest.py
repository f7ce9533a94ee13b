"""Run the job that only packs records into a store."""

import numpy as np

from gpuqrs._util.text import format_name_list
from gpuqrs.config.specs import Reading
from gpuqrs.errors import InputError
from gpuqrs.ingestion.in_memory import ingest_recordings
from gpuqrs.ingestion.omitted_leads import add_omitted_leads
from gpuqrs.ingestion.packing import ingest_files
from gpuqrs.ingestion.sources import list_records, resolve_sources
from gpuqrs.jobs.summary import Summary
from gpuqrs.runtime.pool import Pool


def ingest(spec: Reading, url: str, pool: Pool, force: bool) -> Summary:
    """Pack every lead of files and recordings into the store at `url`; `force` packs unchanged files again too."""
    sources, recordings, summary = resolve_sources(spec), spec.recordings(), Summary(0, 0)
    for source in sources:
        if source.kind == "store":
            raise InputError(f"{source.location}: is a store already, and can be evaluated as it is")
    if sources:
        packed = ingest_files([list_records(source, spec, pool.reporter) for source in sources], url, spec, pool, force)
        every_row = np.ones(packed.signals.num_rows, bool)
        _, partial_count, failures = add_omitted_leads(url, packed.signals, every_row, pool)
        added, unchanged = packed.added + partial_count - len(failures), max(packed.unchanged - partial_count, 0)
        summary = Summary(added, unchanged, failures=packed.failures + failures)
        if packed.missing:
            names = format_name_list("/".join(name) for name in packed.missing)
            pool.reporter.say(f"warning: the files of {names} are missing; the store keeps them unless you --prune")
    if recordings:
        added = ingest_recordings(recordings, url)[1]
        summary.done += added
        summary.reused += len(recordings) - added
    return summary
