"""Ingest of many short 12-lead records, beside a loop that only reads them with wfdb."""

import shutil
import tempfile
from pathlib import Path

import wfdb

import gpuqrs
from benchmarks.common import DATA, fastest, publish

RECORDS = 2000


def main(folder: Path) -> None:
    sample, names = DATA / "formats/cpsc2018/A0002", [f"r{number:05}" for number in range(RECORDS)]
    (folder / "db").mkdir()
    for name in names:
        (folder / f"db/{name}.hea").write_text(sample.with_suffix(".hea").read_text().replace(sample.name, name))
        shutil.copyfile(sample.with_suffix(".mat"), folder / f"db/{name}.mat")

    def read() -> None:
        for name in names:
            wfdb.rdrecord(folder / "db" / name, physical=False)

    def ingest() -> None:
        shutil.rmtree(folder / "store", ignore_errors=True)
        assert gpuqrs.ingest(folder / "db", folder / "store", workers=0, progress=False).done == RECORDS

    seconds = fastest({"`wfdb.rdrecord` loop": read, "ingest": ingest}, rounds=2)
    peer = next(iter(seconds.values()))
    rows = [[name, f"{RECORDS / spent:,.0f}", f"{peer / spent:.1f}"] for name, spent in seconds.items()]
    publish("performance.md", "ingest", ["", "records a second", "× wfdb"], rows)


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as scratch:
        main(Path(scratch))
