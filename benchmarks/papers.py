"""Run each paper's pipeline on the real data that is present, and write the docs' tables from the results.

Usage: python -m benchmarks.papers FOLDER. Only the published figures are typed here. MAME is the maximum absolute
magnitude error of a designed filter.
"""

import os
import subprocess
import sys
from pathlib import Path
from typing import Any

import gpuqrs
from benchmarks.common import DATA, ROOT, measure_command, publish
from gpuqrs.filters.differentiators import differentiator_error, lowpass_coefficients
from gpuqrs.readers.catalogue import SUBSETS
from training.sources import DS1

PAGE = "papers.md"
# Each database's folder in `DATA`. The pipelines read it from an environment variable, such as MITDB.
DATABASE_FOLDERS = {"mitdb": "mitdb", "nstdb": "nstdb", "svdb": "svdb", "aftdb": "aftdb", "twadb": "formats/twadb"}
DS2 = tuple(map(int, SUBSETS["ds2"]))
COMPARED_DETECTORS = ("learned", "riesz", "ramanujan", "guided", "pan-tompkins", "sleepecg")
RESULTS = Path(sys.argv[1]).resolve()  # holds a result folder for each pipeline


def run_pipelines() -> None:
    """Run each paper's pipeline, without the database edb, into its folder in `RESULTS`."""
    RESULTS.mkdir(parents=True, exist_ok=True)
    env = {**os.environ, **{name.upper(): str(DATA / folder) for name, folder in DATABASE_FOLDERS.items()}}
    for name in ("riesz", "ramanujan", "denoising", "guided", "fractional-pt", "peers"):
        text = (ROOT / f"pipelines/{name}.toml").read_text().replace('"${EDB:-edb}", ', "")
        (RESULTS / f"{name}.toml").write_text(text)
        command = [sys.executable, "-m", "gpuqrs", "run", str(RESULTS / f"{name}.toml"), "--out", str(RESULTS / name)]
        if subprocess.run(command, env=env, stdout=subprocess.DEVNULL).returncode > 1:  # 1: some records failed
            raise SystemExit(f"{name}.toml failed")


def query_row(folder: str, sql: str, *parameters: Any) -> dict[str, Any]:
    """Run a query on one of the result folders, and return its only row."""
    (row,) = gpuqrs.query(RESULTS / folder, sql, *parameters).to_pylist()
    return row


def summary_row(folder: str, database: str, detector: str, fused: bool = False) -> dict[str, Any]:
    """Return a detector's row of `summary` on a database, with FP + FN added as `errors`."""
    sql = "SELECT *, fp + fn AS errors FROM summary WHERE database = ? AND detector = ? AND fused = ?"
    return query_row(folder, sql, database, detector, fused)


def best_design(optimizer: str, order: int = 22, p: float = 0.5) -> dict[str, Any]:
    """Return the row of the filter with the lowest cost that an optimiser or a reference method designed."""
    designs = "(FROM design_runs UNION ALL BY NAME FROM design_references)"
    sql = f'FROM {designs} WHERE optimizer = ? AND "order" = ? AND p = ? ORDER BY cost LIMIT 1'
    return query_row("riesz", sql, optimizer, order, p)


def publish_best_designs() -> None:
    """Publish the errors of each method's best filter beside Tables 1 and 5 of Nayak et al. (2020)."""
    published = {  # MAME and total error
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
    for name, (mame, total_error) in published.items():
        best = best_design(name)
        rows.append(
            [name, mame, f"{best['mame']:.4f}", total_error, f"{best['total_error']:.2f}", f"{best['cost']:.6f}"]
        )
    headings = ["design", "MAME, published", "measured", "total error, published", "measured", "cost"]
    publish(PAGE, "design", headings, rows)


def describe_effect_against_mrfo(optimizer: str) -> str:
    """Return Cliff's delta of an optimiser's costs against those of `mrfo`, with Holm's p-value, as a table cell."""
    if optimizer == "mrfo":
        return ""
    sql = """
        FROM design_tests
        WHERE metric = 'cost' AND 'mrfo' IN (optimizer, other_optimizer) AND ? IN (optimizer, other_optimizer)"""
    test = query_row("riesz", sql, optimizer)
    sign = 1 if test["optimizer"] == optimizer else -1
    return f"{test['effect'] * sign:+.2f}, p = {test['p_holm']:.0e}"


def publish_design_runs() -> None:
    """Publish the statistics of each optimiser's runs beside Tables 3 and 4 of Nayak et al. (2020)."""
    # The mean and standard deviation of MAME in dB, and the seconds of a run
    published = {"abc": (-5.45, 1.45, 69.6), "fpa": (-7.02, 1.90, 72.4), "mrfo": (-12.11, 0.90, 64.5)}
    sql = """
        SELECT avg(mame_db) AS mean, stddev(mame_db) AS sd, count(*) FILTER (gap <= 0.001) AS reached,
            median(evaluations_to_optimum) AS evaluations, median(seconds) AS seconds
        FROM design_runs WHERE optimizer = ? AND "order" = 22 AND p = 0.5"""
    rows = []
    for name, (mean_db, sd_db, seconds) in {**published, "mrfo-paper": published["mrfo"]}.items():
        measured = query_row("riesz", sql, name)
        rows.append(
            [
                name,
                f"{mean_db} ± {sd_db}",
                f"{measured['mean']:.2f} ± {measured['sd']:.2f}",
                measured["reached"],
                f"{measured['evaluations']:,.0f}" if measured["evaluations"] else "",
                describe_effect_against_mrfo(name),
                seconds,
                f"{measured['seconds']:.2f}",
            ]
        )
    headings = ["optimiser", "MAME in dB, published", "measured", "runs within 0.1%", "evaluations to that"]
    publish(PAGE, "runs", [*headings, "Cliff's δ on cost against mrfo", "s a run, published", "measured"], rows)


def publish_design_sweeps() -> None:
    """Publish the MAME and the errors on mitdb for each order and p beside Tables 6 and 7 of Nayak et al. (2020)."""
    published = [  # order, p, MAME in dB, and FP + FN
        (10, 0.5, -9.51, 196),
        (40, 0.5, -15.09, 107),
        (22, 0.1, -2.63, 190),
        (22, 0.2, -5.19, 150),
        (22, 0.3, -9.66, 146),
        (22, 0.4, -10.25, 140),
        (22, 0.5, -12.77, 110),
        (22, 0.6, -15.60, 153),
        (22, 0.7, -18.02, 160),
        (22, 0.8, -20.63, 165),
        (22, 0.9, -23.47, 167),
        (22, 1.0, -29.77, 171),
    ]
    rows = []
    for order, p, mame_db, errors in published:
        labels = [f"{name}[filter=mrfo-{order}-{p:g}]" for name in ("riesz-paper", "riesz")]
        measured_errors = [f"{summary_row('riesz', 'mitdb', label)['errors']:,}" for label in labels]
        rows.append([order, p, mame_db, f"{best_design('mrfo', order, p)['mame_db']:.2f}", errors, *measured_errors])
    headings = ["order", "p", "MAME in dB, published", "measured", "FP + FN, published", "`riesz-paper`", "`riesz`"]
    publish(PAGE, "sweeps", headings, rows)


def publish_errors(marker: str, folder: str, detectors: list[str], published: dict[str, str]) -> None:
    """Publish the detectors' FP, FN and timing error on each database in `published`, beside a paper's figures."""
    rows = []
    for database, figures in published.items():
        summaries = [summary_row(folder, database, detector) for detector in detectors]
        cells = [f"{row['fp']:,} + {row['fn']:,}, {row['timing_error_ms']:.1f} ms" for row in summaries]
        rows.append([database, figures, *cells])
    publish(PAGE, marker, ["FP + FN, timing", "published", *(f"`{name}`" for name in detectors)], rows)


def publish_detection() -> None:
    """Publish the errors of the Riesz, Ramanujan and guided-filter detectors beside those of their papers."""
    riesz = {
        "mitdb": "66 + 44, 0.85 ms",
        "nstdb": "1,235 + 1,209, 1.7 ms",
        "svdb": "142 + 136",
        "aftdb": "11 + 15",
        "twadb": "102 + 87",
    }
    publish_errors("riesz", "riesz", ["riesz-paper", "riesz"], riesz)
    ramanujan = {"mitdb": "51 + 73", "nstdb": "2,722 + 822"}
    publish_errors("ramanujan", "ramanujan", ["ramanujan-paper", "ramanujan"], ramanujan)
    publish_errors("guided", "guided", ["guided-paper", "guided"], {"mitdb": "about 76 in all"})
    print(f"eq. 21 at alpha = 0.16, N = 1: {differentiator_error(lowpass_coefficients(1), 0.16):.1e}")


def publish_classes() -> None:
    """Publish the confusion matrices of the beat classes N, S and V on mitdb, beside that of the Ramanujan paper."""
    published = {"N": "100,045 / 68 / 37", "S": "5 / 2,503 / 34", "V": "22 / 127 / 6,854"}
    totals = ", ".join(f"coalesce(sum(beats) FILTER (called = '{called}'), 0)::BIGINT AS {called}" for called in "NSV")
    sql = f"SELECT {totals} FROM confusion WHERE database = 'mitdb' AND lead != 'fused'"
    sql += " AND detector = ? AND reference = ?"
    rows = []
    for reference, figures in published.items():
        cells = []
        for folder, detector in (("ramanujan", "ramanujan-paper"), ("ramanujan", "ramanujan"), ("peers", "learned")):
            counts = query_row(folder, sql, detector, reference).values()
            cells.append(" / ".join(f"{count:,}" for count in counts))
        rows.append([reference, figures, *cells])
    publish(PAGE, "classes", ["called N / S / V", "published", "`ramanujan-paper`", "`ramanujan`", "`learned`"], rows)


def publish_fractional() -> None:
    """Publish the errors on mitdb of each variant in the `fractional-pt` pipeline, beside Pan and Tompkins's own."""
    summaries = gpuqrs.query(RESULTS / "fractional-pt", "FROM summary ORDER BY fp + fn").to_pylist()
    rows = [["Pan and Tompkins, published", 507, 277, ""]]
    rows += [[f"`{row['detector']}`", row["fp"], row["fn"], f"{row['timing_error_ms']:.1f}"] for row in summaries]
    publish(PAGE, "fractional", ["mitdb", "FP", "FN", "timing, ms"], rows)


def publish_denoising() -> None:
    """Publish the SNR after each order of `fzp` and after each denoiser, beside the denoising paper's figures."""

    def measured_snr(noise: str, denoiser: str) -> str:
        """Return the SNR in dB that a denoiser reached on one kind of noise, as a table cell."""
        row = query_row("denoising", "FROM denoising WHERE noise = ? AND denoiser = ?", noise, denoiser)
        return f"{row['snr_db']:.1f}"

    orders = [-k / 10 for k in range(1, 11)]
    measured = [measured_snr("mains", "fzp" if nu == -0.7 else f"fzp:nu={nu:g}") for nu in orders]
    rows: list[list[object]] = [
        ["published", 7.2, 7.4, 9.4, 10.1, 12.1, 13.5, 14.3, 13.9, 9.2, 9.1],
        ["measured", *measured],
    ]
    publish(PAGE, "orders", ["SNR in dB at ν", *map(str, orders)], rows)
    noises = ("mains", "muscle", "white")
    published = {  # the SNR in dB for each of the noises
        "fzp": (14.3, 13.7, 13.5),
        "fzp-paper": (14.3, 13.7, 13.5),
        "rl": (6.5, 6.8, 6.8),
        "gl": (10.9, 11.9, 11.8),
        "bzp": (10.1, 9.8, 9.8),
        "azp": (12.2, 11.8, 11.7),
        "none": ("", "", ""),
    }
    rows = []
    for denoiser, published_snrs in published.items():
        cells = []
        for noise, published_snr in zip(noises, published_snrs, strict=True):
            cells += [published_snr, measured_snr(noise, denoiser)]
        rows.append([denoiser, *cells])
    headings = [heading for noise in noises for heading in (f"{noise}, published", "measured")]
    publish(PAGE, "denoisers", ["SNR in dB", *headings], rows)


def publish_accuracy() -> None:
    """Publish the accuracy of each detector in the `peers` pipeline on mitdb, nstdb, svdb and aftdb."""
    rows = []
    for mitdb in gpuqrs.query(RESULTS / "peers", "FROM summary WHERE database = 'mitdb'").to_pylist():
        detector, is_fused = mitdb["detector"], mitdb["fused"]
        nstdb, svdb, aftdb = (summary_row("peers", name, detector, is_fused) for name in ("nstdb", "svdb", "aftdb"))
        assert not any(row["failed_records"] for row in (mitdb, nstdb, svdb, aftdb)), detector
        rows.append(
            [
                f"`{detector}`, leads fused" if is_fused else f"`{detector}`",
                f"{mitdb['fp'] + mitdb['fn']:,}",
                f"{mitdb['f1']:.2f} ({mitdb['f1_low']:.2f} to {mitdb['f1_high']:.2f})",
                f"{mitdb['timing_error_ms']:.1f}",
                f"{nstdb['f1']:.2f}",
                f"{svdb['errors']:,}",
                f"{aftdb['f1']:.2f}",
            ]
        )
    headings = ["detector", "mitdb FP + FN", "F1 (95% interval)", "timing, ms", "nstdb F1", "svdb FP + FN", "aftdb F1"]
    publish("accuracy.md", "all", headings, rows)


def publish_splits() -> None:
    """Publish the errors, and `learned`'s accuracy on V and S beats, on the fitted and the unseen records of mitdb."""
    all_records = {int(path.stem) for path in (DATA / "mitdb").glob("*.hea")}
    splits = {"DS1, fitted": DS1, "DS2, unseen": DS2, "the other six, unseen": all_records - {*DS1, *DS2}}
    scores = "FROM scores WHERE database = 'mitdb' AND lead != 'fused' AND detector = ? AND record IN ?"
    errors_sql = f"SELECT sum(fp + fn)::BIGINT AS errors {scores}"
    ratios = ", ".join(  # the sensitivity and positive predictivity of each class
        f"100 * sum({beat_class}_tp) / sum({beat_class}_{total})"
        for beat_class in ("veb", "sveb")
        for total in ("reference", "called")
    )
    rows = []
    for split, records in splits.items():
        names = list(map(str, records))
        errors = [f"{query_row('peers', errors_sql, detector, names)['errors']:,}" for detector in COMPARED_DETECTORS]
        v_se, v_ppv, s_se, s_ppv = query_row("peers", f"SELECT {ratios} {scores}", "learned", names).values()
        rows.append([split, *errors, f"{v_se:.1f} / {v_ppv:.1f}", f"{s_se:.1f} / {s_ppv:.1f}"])
    headings = ["mitdb FP + FN", *(f"`{name}`" for name in COMPARED_DETECTORS), "`learned` V Se / +P", "S Se / +P"]
    publish("accuracy.md", "splits", headings, rows)


def publish_noise_stress() -> None:
    """Rebuild nstdb from its sources with `gpuqrs stress`, and publish the errors on that beside those on nstdb."""
    noise = ("--records", "118,119", "--noise", DATA / "noise/EM.mat", "--schedule", "nst")
    for args in (("stress", DATA / "mitdb", *noise), ("evaluate", DATA / "nstdb")):
        measure_command(*args, "--detector", ",".join(COMPARED_DETECTORS), "--out", RESULTS / "nst")

    def count_errors(table: str) -> list[int]:
        """Return each detector's total of FP + FN in a table."""
        sql = f"SELECT sum(fp + fn)::BIGINT AS errors FROM {table} WHERE detector = ?"
        return [query_row("nst", sql, detector)["errors"] for detector in COMPARED_DETECTORS]

    rebuilt, original = count_errors("stress"), count_errors("scores")
    rows = [
        ["nstdb", *(f"{count:,}" for count in original)],
        ["`stress`", *(f"{count:,} ({count / base - 1:+.1%})" for count, base in zip(rebuilt, original, strict=True))],
    ]
    publish("accuracy.md", "nst", ["FP + FN at all six SNRs", *(f"`{name}`" for name in COMPARED_DETECTORS)], rows)


if __name__ == "__main__":
    run_pipelines()
    publish_best_designs()
    publish_design_runs()
    publish_design_sweeps()
    publish_detection()
    publish_classes()
    publish_fractional()
    publish_denoising()
    publish_accuracy()
    publish_splits()
    publish_noise_stress()
