"""The facts of an evaluation that a paper's methods section needs, and what it should cite."""

from gpuqrs._util.rows import Fetch, Row
from gpuqrs._util.text import counted, listed
from gpuqrs.readers.catalogue import CATALOGUE, REMARKS
from gpuqrs.results.manifest import Manifest
from gpuqrs.scoring.protocols import PROTOCOLS
from gpuqrs.scoring.uncertainty import RESAMPLES
from gpuqrs.species import HUMAN

_PHYSIONET = "Goldberger et al. 2000"
_CITATIONS = {
    "riesz": "Nayak et al. 2020",
    "ramanujan": "Mukhopadhyay and Krishnan 2022",
    "guided": "Jain et al.",
    "pan-tompkins": "Pan and Tompkins 1985",
    "fractional-pt": "Pan and Tompkins 1985",
    "sleepecg": "Brunner and Hofer 2023",
    "neurokit2": "Makowski et al. 2021",
    "xqrs": _PHYSIONET,
    "gqrs": _PHYSIONET,
}


def _database(row: Row) -> str:
    known = CATALOGUE.get(row["database"].lower())
    name = f"{row['database']} ({known.title}; {known.citation})" if known else row["database"]
    remark = f" {REMARKS[key]}" if (key := row["database"].lower()) in REMARKS else ""
    size = f"{counted(row['records'], 'record')}, {row['hours']:,.2f} signal hours at {listed(row['rates'])} Hz"
    return f"{name}: {size}; leads {listed(row['leads'])}; {listed(row['labels'])} labels.{remark}"


def _method_of(label: str) -> str:
    return label.partition("[")[0].rpartition("+")[2].removesuffix("-paper")


def _detector(row: Row, manifest: Manifest) -> str:
    label = row["detector"]
    runs = [run for run in manifest["runs"] if run["step"] == "evaluate" and label in run.get("detectors", ())]
    values = runs[-1]["detectors"][label] if runs else {}
    settings = ", ".join(f"{key} = {value}" for key, value in values.items() if value not in ("", [], None, {}))
    source = f" ({_CITATIONS[_method_of(label)]})" if _method_of(label) in _CITATIONS else ""
    version = f" Run with gpuqrs {runs[-1]['packages']['gpuqrs']} on {listed(row['devices'])}." if runs else ""
    fitted = f" It was fitted on {row['fitted']} of the scored records." if row["fitted"] else ""
    return f"{label}{source}: {settings or 'no parameters'}.{version}{fitted}"


def facts(fetch: Fetch, manifest: Manifest) -> list[str]:
    """Paragraphs of plain text."""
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
    known = [CATALOGUE[name] for row in databases if (name := row["database"].lower()) in CATALOGUE]
    cited = {database.citation for database in known} | {_PHYSIONET for database in known if database.physionet}
    cited |= {_CITATIONS[name] for row in detectors if (name := _method_of(row["detector"])) in _CITATIONS}
    species = f" Built-in detectors were set for a {settings['species']}." * (settings["species"] != HUMAN)
    return [
        f"Detections were paired one to one with reference beats within {1000 * settings['window']:g} ms, by the"
        " beat-by-beat rules of ANSI/AAMI EC57; its measures of runs, episodes and shutdown were not made."
        f" {PROTOCOLS[settings['protocol']].sentence}"
        f" Ventricular flutter and unlabelled stretches were left out.{species}",
        "Se is TP / (TP + FN), +P is TP / (TP + FP), F1 is 2 TP / (2 TP + FP + FN), and the error rate is"
        " (FP + FN) / (TP + FN). Gross statistics pool the counts over records."
        f" Intervals are 95%, from {RESAMPLES:,} bootstrap draws of records.",
        *map(_database, databases),
        *(_detector(row, manifest) for row in detectors),
        f"To cite: {'; '.join(['ANSI/AAMI EC57', *sorted(cited)]).rstrip('.')}.",
    ]
