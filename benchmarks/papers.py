"""Runs each paper's pipeline on the real data at hand, and writes the tables of the docs from the Parquet.

Usage: python -m benchmarks.papers FOLDER. Only the published figures are typed here.
"""

import os
import subprocess
import sys
from pathlib import Path
from typing import Any

import gpuqrs
from benchmarks.common import DATA, ROOT, measure, publish
from gpuqrs.filters.differentiators import differentiator_error, lowpass_coefficients
from gpuqrs.readers.catalogue import SUBSETS
from training.sources import DS1

PAGE = "papers.md"
FOLDERS = {"mitdb": "mitdb", "nstdb": "nstdb", "svdb": "svdb", "aftdb": "aftdb", "twadb": "formats/twadb"}
DS2 = tuple(map(int, SUBSETS["ds2"]))
RESULTS = Path(sys.argv[1]).resolve()


def run_pipelines() -> None:
    RESULTS.mkdir(parents=True, exist_ok=True)
    env = {**os.environ, **{name.upper(): str(DATA / folder) for name, folder in FOLDERS.items()}}
    for name in ("riesz", "ramanujan", "denoising", "guided", "fractional-pt", "peers"):
        text = (ROOT / f"pipelines/{name}.toml").read_text().replace('"${EDB:-edb}", ', "")  # not at hand
        (RESULTS / f"{name}.toml").write_text(text)
        command = [sys.executable, "-m", "gpuqrs", "run", RESULTS / f"{name}.toml", "--out", RESULTS / name]
        if subprocess.run(command, env=env, stdout=subprocess.DEVNULL).returncode > 1:
            raise SystemExit(f"{name}.toml failed")


def one(folder: str, sql: str, *parameters: Any) -> dict[str, Any]:
    (row,) = gpuqrs.query(RESULTS / folder, sql, *parameters).to_pylist()
    return row


def scored(folder: str, database: str, detector: str, fused: bool = False) -> dict[str, Any]:
    sql = "SELECT *, fp + fn AS errors FROM summary WHERE database = ? AND detector = ? AND fused = ?"
    return one(folder, sql, database, detector, fused)


def best_run(optimizer: str, order: int = 22, p: float = 0.5) -> dict[str, Any]:
    both = "(FROM design_runs UNION ALL BY NAME FROM design_references)"
    return one(
        "riesz", f'FROM {both} WHERE optimizer = ? AND "order" = ? AND p = ? ORDER BY cost LIMIT 1', optimizer, order, p
    )


def filter_design() -> None:
    published = {
        "ls": (0.5100, 41.52),
        "cvxo": (0.4772, 32.97),
        "abc": (0.4268, 29.22),
        "fpa": (0.3471, 29.49),
        "mrfo": (0.2298, 4.79),
        "mrfo-paper": (0.2298, 4.79),
        "minimax": ("", ""),
        "fd": (0.3528, 235.2),
        "tustin": (1.8073, "3.6e8"),
        "dct": (0.1984, 4.04),
    }
    rows = []
    for name, (mame, total) in published.items():
        run = best_run(name)
        rows.append([name, mame, f"{run['mame']:.4f}", total, f"{run['total_error']:.2f}", f"{run['cost']:.6f}"])
    publish(
        PAGE, "design", ["design", "MAME, published", "measured", "total error, published", "measured", "cost"], rows
    )
    rows = []
    statistics = {"abc": (-5.45, 1.45, 69.6), "fpa": (-7.02, 1.90, 72.4), "mrfo": (-12.11, 0.90, 64.5)}
    for name, (mean, sd, seconds) in {**statistics, "mrfo-paper": statistics["mrfo"]}.items():
        own = one(
            "riesz",
            """
            SELECT avg(mame_db) AS mean, stddev(mame_db) AS sd, count(*) FILTER (gap <= 0.001) AS reached,
                median(evaluations_to_optimum) AS evaluations, median(seconds) AS seconds
            FROM design_runs WHERE optimizer = ? AND "order" = 22 AND p = 0.5""",
            name,
        )
        test = (
            {}
            if name == "mrfo"
            else one(
                "riesz",
                "FROM design_tests WHERE metric = 'cost' AND 'mrfo' IN (optimizer, other_optimizer)"
                " AND ? IN (optimizer, other_optimizer)",
                name,
            )
        )
        effect = (
            f"{test['effect'] * (1 if test['optimizer'] == name else -1):+.2f}, p = {test['p_holm']:.0e}"
            if test
            else ""
        )
        rows.append(
            [
                name,
                f"{mean} ± {sd}",
                f"{own['mean']:.2f} ± {own['sd']:.2f}",
                own["reached"],
                f"{own['evaluations']:,.0f}" if own["evaluations"] else "",
                effect,
                seconds,
                f"{own['seconds']:.2f}",
            ]
        )
    headings = ["optimiser", "MAME in dB, published", "measured", "runs within 0.1%", "evaluations to that"]
    publish(PAGE, "runs", [*headings, "Cliff's δ on cost against mrfo", "s a run, published", "measured"], rows)
    decibels = (-2.63, -5.19, -9.66, -10.25, -12.77, -15.60, -18.02, -20.63, -23.47, -29.77)
    sweep = zip(range(1, 11), decibels, (190, 150, 146, 140, 110, 153, 160, 165, 167, 171), strict=True)
    rows = []
    for order, p, mame, errors in [
        (10, 0.5, -9.51, 196),
        (40, 0.5, -15.09, 107),
        *((22, k / 10, *r) for k, *r in sweep),
    ]:
        found = (
            scored("riesz", "mitdb", f"{name}[filter=mrfo-{order}-{p:g}]")["errors"]
            for name in ("riesz-paper", "riesz")
        )
        rows.append(
            [order, p, mame, f"{best_run('mrfo', order, p)['mame_db']:.2f}", errors, *(f"{n:,}" for n in found)]
        )
    headings = ["order", "p", "MAME in dB, published", "measured", "FP + FN, published", "`riesz-paper`", "`riesz`"]
    publish(PAGE, "sweeps", headings, rows)


def beside(marker: str, folder: str, detectors: list[str], published: dict[str, str]) -> None:
    rows = []
    for database, figures in published.items():
        found = [scored(folder, database, detector) for detector in detectors]
        rows.append([database, figures, *(f"{r['fp']:,} + {r['fn']:,}, {r['timing_error_ms']:.1f} ms" for r in found)])
    publish(PAGE, marker, ["FP + FN, timing", "published", *(f"`{name}`" for name in detectors)], rows)


def detection() -> None:
    beside(
        "riesz",
        "riesz",
        ["riesz-paper", "riesz"],
        {
            "mitdb": "66 + 44, 0.85 ms",
            "nstdb": "1,235 + 1,209, 1.7 ms",
            "svdb": "142 + 136",
            "aftdb": "11 + 15",
            "twadb": "102 + 87",
        },
    )
    beside("ramanujan", "ramanujan", ["ramanujan-paper", "ramanujan"], {"mitdb": "51 + 73", "nstdb": "2,722 + 822"})
    beside("guided", "guided", ["guided-paper", "guided"], {"mitdb": "about 76 in all"})
    print(f"eq. 21 at alpha = 0.16, N = 1: {differentiator_error(lowpass_coefficients(1), 0.16):.1e}")
    rows = []
    for kind, figures in {"N": "100,045 / 68 / 37", "S": "5 / 2,503 / 34", "V": "22 / 127 / 6,854"}.items():
        cells = ", ".join(f"coalesce(sum(beats) FILTER (called = '{c}'), 0)::BIGINT AS {c}" for c in "NSV")
        sql = f"SELECT {cells} FROM confusion WHERE database = 'mitdb' AND lead != 'fused'"
        sql += " AND detector = ? AND reference = ?"
        places = (("ramanujan", "ramanujan-paper"), ("ramanujan", "ramanujan"), ("peers", "learned"))
        rows.append([kind, figures, *(" / ".join(f"{n:,}" for n in one(f, sql, d, kind).values()) for f, d in places)])
    publish(PAGE, "classes", ["called N / S / V", "published", "`ramanujan-paper`", "`ramanujan`", "`learned`"], rows)
    found = gpuqrs.query(RESULTS / "fractional-pt", "FROM summary ORDER BY fp + fn").to_pylist()
    rows = [[f"`{r['detector']}`", r["fp"], r["fn"], f"{r['timing_error_ms']:.1f}"] for r in found]
    publish(
        PAGE, "fractional", ["mitdb", "FP", "FN", "timing, ms"], [["Pan and Tompkins, published", 507, 277, ""], *rows]
    )


def denoising() -> None:
    def snr(noise: str, denoiser: str) -> str:
        return f"{one('denoising', 'FROM denoising WHERE noise = ? AND denoiser = ?', noise, denoiser)['snr_db']:.1f}"

    orders = [-k / 10 for k in range(1, 11)]
    measured = (snr("mains", "fzp" if nu == -0.7 else f"fzp:nu={nu:g}") for nu in orders)
    rows = [["published", 7.2, 7.4, 9.4, 10.1, 12.1, 13.5, 14.3, 13.9, 9.2, 9.1], ["measured", *measured]]
    publish(PAGE, "orders", ["SNR in dB at ν", *map(str, orders)], rows)
    published = {
        "fzp": (14.3, 13.7, 13.5),
        "fzp-paper": (14.3, 13.7, 13.5),
        "rl": (6.5, 6.8, 6.8),
        "gl": (10.9, 11.9, 11.8),
        "bzp": (10.1, 9.8, 9.8),
        "azp": (12.2, 11.8, 11.7),
        "none": ("", "", ""),
    }
    noises = ("mains", "muscle", "white")
    rows = [
        [name, *(x for noise, v in zip(noises, values, strict=True) for x in (v, snr(noise, name)))]
        for name, values in published.items()
    ]
    publish(
        PAGE, "denoisers", ["SNR in dB", *(x for noise in noises for x in (f"{noise}, published", "measured"))], rows
    )


def accuracy() -> None:
    rows = []
    for row in gpuqrs.query(RESULTS / "peers", "FROM summary WHERE database = 'mitdb'").to_pylist():
        nstdb, svdb, aftdb = (
            scored("peers", name, row["detector"], row["fused"]) for name in ("nstdb", "svdb", "aftdb")
        )
        assert not any(r["failed_records"] for r in (row, nstdb, svdb, aftdb)), row["detector"]
        rows.append(
            [
                f"`{row['detector']}`" + ", leads fused" * row["fused"],
                f"{row['fp'] + row['fn']:,}",
                f"{row['f1']:.2f} ({row['f1_low']:.2f} to {row['f1_high']:.2f})",
                f"{row['timing_error_ms']:.1f}",
                f"{nstdb['f1']:.2f}",
                f"{svdb['errors']:,}",
                f"{aftdb['f1']:.2f}",
            ]
        )
    headings = ["detector", "mitdb FP + FN", "F1 (95% interval)", "timing, ms", "nstdb F1", "svdb FP + FN", "aftdb F1"]
    publish("accuracy.md", "all", headings, rows)
    rows, everyone = [], {int(path.stem) for path in (DATA / "mitdb").glob("*.hea")}
    for name, records in {
        "DS1, fitted": DS1,
        "DS2, unseen": DS2,
        "the other six, unseen": everyone - {*DS1, *DS2},
    }.items():
        where = "FROM scores WHERE database = 'mitdb' AND lead != 'fused' AND detector = ? AND record IN ?"
        names, cells = list(map(str, records)), []
        for detector in ("learned", "riesz", "ramanujan", "guided", "pan-tompkins", "sleepecg"):
            cells.append(f"{one('peers', f'SELECT sum(fp + fn)::BIGINT AS n {where}', detector, names)['n']:,}")
        ratios = ", ".join(
            f"100 * sum({k}_tp) / sum({k}_{w})" for k in ("veb", "sveb") for w in ("reference", "called")
        )
        classes = [f"{v:.1f}" for v in one("peers", f"SELECT {ratios} {where}", "learned", names).values()]
        rows.append([name, *cells, " / ".join(classes[:2]), " / ".join(classes[2:])])
    headings = ["mitdb FP + FN", "`learned`", "`riesz`", "`ramanujan`", "`guided`", "`pan-tompkins`", "`sleepecg`"]
    publish("accuracy.md", "splits", [*headings, "`learned` V Se / +P", "S Se / +P"], rows)


def nst() -> None:
    detectors = ("learned", "riesz", "ramanujan", "guided", "pan-tompkins", "sleepecg")
    noise = ("--records", "118,119", "--noise", DATA / "noise/EM.mat", "--schedule", "nst")
    for args in (("stress", DATA / "mitdb", *noise), ("evaluate", DATA / "nstdb")):
        measure(*args, "--detector", ",".join(detectors), "--out", RESULTS / "nst")
    sql = "SELECT sum(fp + fn)::BIGINT AS errors FROM {} WHERE detector = ?"
    made, recorded = ([one("nst", sql.format(table), d)["errors"] for d in detectors] for table in ("stress", "scores"))
    rows = [
        ["nstdb", *(f"{count:,}" for count in recorded)],
        ["`stress`", *(f"{count:,} ({count / whole - 1:+.1%})" for count, whole in zip(made, recorded, strict=True))],
    ]
    publish("accuracy.md", "nst", ["FP + FN at all six SNRs", *(f"`{name}`" for name in detectors)], rows)


if __name__ == "__main__":
    run_pipelines()
    filter_design()
    detection()
    denoising()
    accuracy()
    nst()
