"""Write the facts of an evaluation that a paper's methods section needs, and list what it should cite."""

from gpuqrs._util.rows import FetchRows, Row
from gpuqrs._util.text import format_counted_noun, format_name_list
from gpuqrs.readers.catalogue import CATALOGUE, REMARKS
from gpuqrs.results.manifest import Manifest
from gpuqrs.scoring.protocols import PROTOCOLS
from gpuqrs.scoring.uncertainty import RESAMPLES
from gpuqrs.species import HUMAN

_PHYSIONET_CITATION = "Goldberger et al. 2000"
_DETECTOR_CITATIONS = {
    "riesz": "Nayak et al. 2020",
    "ramanujan": "Mukhopadhyay and Krishnan 2022",
    "guided": "Jain et al.",
    "pan-tompkins": "Pan and Tompkins 1985",
    "fractional-pt": "Pan and Tompkins 1985",
    "sleepecg": "Brunner and Hofer 2023",
    "neurokit2": "Makowski et al. 2021",
    "xqrs": _PHYSIONET_CITATION,
    "gqrs": _PHYSIONET_CITATION,
}


def _describe_database(row: Row) -> str:
    """Return a paragraph on a database: its source, size, sampling rates, leads and kinds of labels."""
    key = row["database"].lower()
    entry = CATALOGUE.get(key)
    name = f"{row['database']} ({entry.title}; {entry.citation})" if entry else row["database"]
    remark = f" {REMARKS[key]}" if key in REMARKS else ""
    records, rates = format_counted_noun(row["records"], "record"), format_name_list(row["rates"])
    size = f"{records}, {row['hours']:,.2f} signal hours at {rates} Hz"
    return f"{name}: {size}; leads {format_name_list(row['leads'])}; {format_name_list(row['labels'])} labels.{remark}"


def _base_detector_name(label: str) -> str:
    """Return the detector in a variant's label, without its denoisers, its parameters or the suffix "-paper"."""
    return label.partition("[")[0].rpartition("+")[2].removesuffix("-paper")


def _describe_detector(row: Row, manifest: Manifest) -> str:
    """Return a paragraph on a detector: its source, parameters, version, devices and the records it was fitted on."""
    label = row["detector"]
    runs = [run for run in manifest["runs"] if run["step"] == "evaluate" and label in run.get("detectors", ())]
    parameters = runs[-1]["detectors"][label] if runs else {}
    settings = ", ".join(f"{name} = {value}" for name, value in parameters.items() if value not in ("", [], None, {}))
    citation = _DETECTOR_CITATIONS.get(_base_detector_name(label))
    source = f" ({citation})" if citation else ""
    version = (
        f" Run with gpuqrs {runs[-1]['packages']['gpuqrs']} on {format_name_list(row['devices'])}." if runs else ""
    )
    fitted = f" It was fitted on {row['fitted']} of the scored records." if row["fitted"] else ""
    return f"{label}{source}: {settings or 'no parameters'}.{version}{fitted}"


def methods_paragraphs(fetch: FetchRows, manifest: Manifest) -> list[str]:
    """Return paragraphs of plain text on the scoring, the metrics, each database, each detector and what to cite."""
    settings = manifest["settings"]
    databases = fetch("""
        SELECT database, count(DISTINCT record) AS records, sum(samples / fs) / 3600 AS hours,
            list_sort(list(DISTINCT printf('%g', fs))) AS rates, list_sort(list(DISTINCT lead)) AS leads,
            list_sort(list(DISTINCT labels)) AS labels
        FROM (SELECT DISTINCT database, record, lead, samples, fs, labels FROM signals WHERE labels != 'absent')
        GROUP BY ALL ORDER BY ALL""")
    detectors = fetch("""
        SELECT detector, list_sort(list(DISTINCT device)) AS devices,
            count(DISTINCT (database, record)) FILTER (fitted) AS fitted
        FROM signals GROUP BY ALL ORDER BY ALL""")
    entries = [CATALOGUE[name] for row in databases if (name := row["database"].lower()) in CATALOGUE]
    citations = {entry.citation for entry in entries} | {_PHYSIONET_CITATION for entry in entries if entry.physionet}
    base_names = (_base_detector_name(row["detector"]) for row in detectors)
    citations |= {_DETECTOR_CITATIONS[name] for name in base_names if name in _DETECTOR_CITATIONS}
    species = f" Built-in detectors were set for a {settings['species']}." if settings["species"] != HUMAN else ""
    return [
        f"Detections were paired one to one with reference beats within {1000 * settings['window']:g} ms, by the"
        " beat-by-beat rules of ANSI/AAMI EC57; its measures of runs, episodes and shutdown were not made."
        f" {PROTOCOLS[settings['protocol']].sentence}"
        f" Ventricular flutter and unlabelled stretches were left out.{species}",
        "Se is TP / (TP + FN), +P is TP / (TP + FP), F1 is 2 TP / (2 TP + FP + FN), and the error rate is"
        " (FP + FN) / (TP + FN). Gross statistics pool the counts over records."
        f" Intervals are 95%, from {RESAMPLES:,} bootstrap draws of records.",
        *map(_describe_database, databases),
        *(_describe_detector(row, manifest) for row in detectors),
        f"To cite: {'; '.join(['ANSI/AAMI EC57', *sorted(citations)]).rstrip('.')}.",
    ]
