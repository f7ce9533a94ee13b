"""Time the ingest of many short 12-lead records against a loop that only reads them with wfdb."""

import shutil
import tempfile
from pathlib import Path

import wfdb

import gpuqrs
from benchmarks.common import DATA, best_times, publish

RECORD_COUNT = 2000


def write_records(folder: Path) -> list[str]:
    """Make a folder of copies of one record, and return their names."""
    original = DATA / "formats/cpsc2018/A0002"
    names = [f"r{number:05}" for number in range(RECORD_COUNT)]
    folder.mkdir()
    for name in names:
        (folder / f"{name}.hea").write_text(original.with_suffix(".hea").read_text().replace(original.name, name))
        shutil.copyfile(original.with_suffix(".mat"), folder / f"{name}.mat")
    return names


def main(folder: Path) -> None:
    """Write the records into an empty folder, and publish how many are read and ingested in a second."""
    names = write_records(folder / "db")

    def read_with_wfdb() -> None:
        """Read every record's stored values with wfdb."""
        for name in names:
            wfdb.rdrecord(folder / "db" / name, physical=False)

    def ingest() -> None:
        """Ingest every record into a new store."""
        shutil.rmtree(folder / "store", ignore_errors=True)
        assert gpuqrs.ingest(folder / "db", folder / "store", workers=0, progress=False).done == RECORD_COUNT

    seconds = best_times({"`wfdb.rdrecord` loop": read_with_wfdb, "ingest": ingest}, rounds=2)
    peer_s = next(iter(seconds.values()))
    rows = [[name, f"{RECORD_COUNT / job_s:,.0f}", f"{peer_s / job_s:.1f}"] for name, job_s in seconds.items()]
    publish("performance.md", "ingest", ["", "records a second", "× wfdb"], rows)


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as scratch:
        main(Path(scratch))
