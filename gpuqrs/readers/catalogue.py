"""List the ECG databases that gpuqrs knows by name, with where to get them and how they were labelled."""

import re
from collections.abc import Sequence
from dataclasses import dataclass

# The provenance of a record's reference labels, as written into stores and results.
LABELS_EXPERT = "expert"
LABELS_UNAUDITED = "unaudited"  # made by a detector, and not corrected
LABELS_ABSENT = "absent"
LABELS_GENERATED = "generated"  # made with a synthetic signal
LABELS_UNKNOWN = "unknown"
GENERATED_ANNOTATOR = "syn"  # the suffix of a synthetic record's annotation file


@dataclass(frozen=True)
class Database:
    """Describe a database that is known by name.

    `annotator` is the suffix of its reference annotations, and `labels` their provenance. `physionet` is the path, with
    project and version, under which PhysioNet serves it openly. If there is none, `available_from` says where to get
    it.
    """

    title: str
    fs: float
    annotator: str | None
    labels: str
    citation: str
    physionet: str | None = None
    available_from: str = ""


CATALOGUE = {
    "mitdb": Database("MIT-BIH Arrhythmia", 360, "atr", LABELS_EXPERT, "Moody and Mark 2001", "mitdb/1.0.0"),
    "nstdb": Database("MIT-BIH Noise Stress Test", 360, "atr", LABELS_EXPERT, "Moody et al. 1984", "nstdb/1.0.0"),
    "svdb": Database("MIT-BIH Supraventricular", 128, "atr", LABELS_EXPERT, "Greenwald 1990", "svdb/1.0.0"),
    "ltdb": Database("MIT-BIH Long-Term", 128, "atr", LABELS_EXPERT, "Goldberger et al. 2000", "ltdb/1.0.0"),
    "edb": Database("European ST-T", 250, "atr", LABELS_EXPERT, "Taddei et al. 1992", "edb/1.0.0"),
    "qtdb": Database("QT", 250, "atr", LABELS_EXPERT, "Laguna et al. 1997", "qtdb/1.0.0"),
    "incartdb": Database("St Petersburg INCART", 257, "atr", LABELS_EXPERT, "Goldberger et al. 2000", "incartdb/1.0.0"),
    "fantasia": Database("Fantasia", 250, "ecg", LABELS_EXPERT, "Iyengar et al. 1996", "fantasia/1.0.0"),
    "aftdb": Database("AF Termination Challenge", 128, "qrs", LABELS_UNAUDITED, "Moody 2004", "aftdb/1.0.0"),
    "twadb": Database("T-Wave Alternans Challenge", 500, "qrs", LABELS_UNAUDITED, "Moody 2008", "twadb/1.0.0"),
    "cudb": Database(
        "Creighton University Ventricular Tachyarrhythmia", 250, "atr", LABELS_EXPERT, "Nolle et al. 1986", "cudb/1.0.0"
    ),
    "ptbdb": Database("PTB Diagnostic", 1000, None, LABELS_ABSENT, "Bousseljot et al. 1995", "ptbdb/1.0.0"),
    "cinc2017": Database(
        "CinC Challenge 2017", 300, None, LABELS_ABSENT, "Clifford et al. 2017", "challenge-2017/1.0.0/training"
    ),
    "cpsc2018": Database(
        "China Physiological Signal Challenge 2018",
        500,
        None,
        LABELS_ABSENT,
        "Liu et al. 2018",
        "challenge-2020/1.0.2/training/cpsc_2018",
    ),
    "chapman": Database(
        "Chapman University and Shaoxing People's Hospital",
        500,
        None,
        LABELS_ABSENT,
        "Zheng et al. 2020",
        "challenge-2021/1.0.3/training/chapman_shaoxing",
    ),
    "cpsc2019": Database(
        "China Physiological Signal Challenge 2019",
        500,
        "ref",
        LABELS_EXPERT,
        "Gao et al. 2019",
        available_from="the challenge's site, 2019.icbeb.org",
    ),
    "dreamer": Database(
        "DREAMER",
        256,
        None,
        LABELS_ABSENT,
        "Katsigiannis and Ramzan 2018",
        available_from="Zenodo record 546113, on request",
    ),
}

# mitdb's usual splits (de Chazal et al. 2004). Between them they hold all but its four paced records.
_DS1 = "101 106 108 109 112 114 115 116 118 119 122 124 201 203 205 207 208 209 215 220 223 230"
_DS2 = "100 103 105 111 113 117 121 123 200 202 210 212 213 214 219 221 222 228 231 232 233 234"
SUBSETS = {"ds1": _DS1.split(), "ds2": _DS2.split(), "unpaced": f"{_DS1} {_DS2}".split()}


# What a user should know about a database before quoting a figure on it.
REMARKS = {
    "chapman": "This release has 10,247 records, where Mukhopadhyay and Krishnan (2022) count 10,647.",
    "ptbdb": "It has 15 leads, of which Mukhopadhyay and Krishnan (2022) take the 12 standard ones.",
    "incartdb": "Its beats' positions were not corrected by hand, so timing errors mean little.",
    "qtdb": "28 of its records are excerpts of mitdb and svdb.",
    "cudb": "Every beat is labelled N, and the labels are loose in noise.",
}
# The folders that PhysioNet's archives unpack to, without their version numbers.
_DATABASE_OF_ARCHIVE_FOLDER = {
    "mit-bih-arrhythmia-database": "mitdb",
    "mit-bih-noise-stress-test-database": "nstdb",
    "mit-bih-supraventricular-arrhythmia-database": "svdb",
    "mit-bih-long-term-ecg-database": "ltdb",
    "european-st-t-database": "edb",
    "qt-database": "qtdb",
    "st-petersburg-incart-12-lead-arrhythmia-database": "incartdb",
    "fantasia-database": "fantasia",
    "af-termination-challenge-database": "aftdb",
    "t-wave-alternans-challenge-database": "twadb",
    "cu-ventricular-tachyarrhythmia-database": "cudb",
    "ptb-diagnostic-ecg-database": "ptbdb",
    "training2017": "cinc2017",
    "cpsc_2018": "cpsc2018",
    "chapman_shaoxing": "chapman",
}
_VERSION_PATTERN = r"\d+\.\d+\.\d+"
_DUPLICATE_SUBFOLDER = {"mitdb": "x_mitdb", "nstdb": "old"}  # excerpts and older editions, which would count twice
NOISE_RECORDS = {"nstdb": ("bw", "em", "ma")}  # records that hold only noise, and no ECG


def database_of_folder(parts: Sequence[str]) -> str | None:
    """Return the name of the known database that a folder holds, judged by the parts of its path, or None.

    The folder may be named as PhysioNet's archive unpacks, as on a mirror (mitdb/1.0.0), or as in the catalogue.
    """
    *_, parent, name = "", "", *(part.lower() for part in parts)
    if name == "files" or re.fullmatch(_VERSION_PATTERN, name):
        return database_of_folder([parent]) if parent != name else None
    unversioned = re.sub(f"-{_VERSION_PATTERN}$", "", name)
    return _DATABASE_OF_ARCHIVE_FOLDER.get(unversioned, unversioned if unversioned in CATALOGUE else None)


def is_excluded(database: str, file: str) -> bool:
    """Return whether a file below a database's folder is an excerpt, an older edition or noise, and so no record."""
    *folders, name = file.split("/")
    return _DUPLICATE_SUBFOLDER.get(database) in folders or name.partition(".")[0] in NOISE_RECORDS.get(database, ())


def label_provenance(database: str, annotator: str | None) -> str:
    """Return how the labels of a database's annotator were made, such as "expert" or "unaudited"."""
    entry = CATALOGUE.get(database.lower())
    if annotator is None:
        return LABELS_ABSENT
    if entry and annotator == entry.annotator:
        return entry.labels
    if annotator == GENERATED_ANNOTATOR:
        return LABELS_GENERATED
    return LABELS_UNAUDITED if "qrs" in annotator else LABELS_UNKNOWN
