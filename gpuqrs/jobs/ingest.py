"""Run the job that only packs records into a store."""

from gpuqrs._util.text import listed
from gpuqrs.config.specs import Reading
from gpuqrs.errors import InputError
from gpuqrs.ingestion.memory import pack_recordings
from gpuqrs.ingestion.packing import pack
from gpuqrs.ingestion.sources import list_records, resolve_all
from gpuqrs.jobs.summary import Summary
from gpuqrs.runtime.pool import Pool


def ingest(spec: Reading, url: str, pool: Pool, force: bool) -> Summary:
    """Pack files and in-memory recordings into the store at `url`; `force` packs unchanged files again too."""
    sources, recordings, summary = resolve_all(spec), spec.recordings(), Summary(0, 0)
    for source in sources:
        if source.kind == "store":
            raise InputError(f"{source.place}: is a store already, and can be evaluated as it is")
    if sources:
        packed = pack([list_records(source, spec, pool.reporter) for source in sources], url, spec, pool, force)
        summary = Summary(packed.added, packed.unchanged, failures=packed.failures)
        if packed.missing:
            names = listed("/".join(name) for name in packed.missing)
            pool.reporter.say(f"warning: the files of {names} are missing; the store keeps them unless you --prune")
    if recordings:
        added = pack_recordings(recordings, url)[1]
        summary.done += added
        summary.reused += len(recordings) - added
    return summary
