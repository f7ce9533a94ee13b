"""The databases that are known by name, and who labelled them."""

from dataclasses import dataclass

EXPERT, UNAUDITED, ABSENT, GENERATED, UNKNOWN = "expert", "unaudited", "absent", "generated", "unknown"
GENERATED_ANNOTATOR = "syn"


@dataclass(frozen=True)
class Database:
    """`physionet` is the project and version that PhysioNet serves openly; otherwise see `where`."""

    title: str
    fs: float
    annotator: str | None
    labels: str
    citation: str
    physionet: str | None = None
    where: str = ""


CATALOGUE = {
    "mitdb": Database("MIT-BIH Arrhythmia", 360, "atr", EXPERT, "Moody and Mark 2001", "mitdb/1.0.0"),
    "nstdb": Database("MIT-BIH Noise Stress Test", 360, "atr", EXPERT, "Moody et al. 1984", "nstdb/1.0.0"),
    "svdb": Database("MIT-BIH Supraventricular", 128, "atr", EXPERT, "Greenwald 1990", "svdb/1.0.0"),
    "ltdb": Database("MIT-BIH Long-Term", 128, "atr", EXPERT, "Goldberger et al. 2000", "ltdb/1.0.0"),
    "edb": Database("European ST-T", 250, "atr", EXPERT, "Taddei et al. 1992", "edb/1.0.0"),
    "qtdb": Database("QT", 250, "atr", EXPERT, "Laguna et al. 1997", "qtdb/1.0.0"),
    "incartdb": Database("St Petersburg INCART", 257, "atr", EXPERT, "Goldberger et al. 2000", "incartdb/1.0.0"),
    "fantasia": Database("Fantasia", 250, "ecg", EXPERT, "Iyengar et al. 1996", "fantasia/1.0.0"),
    "aftdb": Database("AF Termination Challenge", 128, "qrs", UNAUDITED, "Moody 2004", "aftdb/1.0.0"),
    "twadb": Database("T-Wave Alternans Challenge", 500, "qrs", UNAUDITED, "Moody 2008", "twadb/1.0.0"),
    "ptbdb": Database("PTB Diagnostic", 1000, None, ABSENT, "Bousseljot et al. 1995", "ptbdb/1.0.0"),
    "cinc2017": Database(
        "CinC Challenge 2017", 300, None, ABSENT, "Clifford et al. 2017", "challenge-2017/1.0.0/training"
    ),
    "cpsc2018": Database(
        "China Physiological Signal Challenge 2018",
        500,
        None,
        ABSENT,
        "Liu et al. 2018",
        "challenge-2020/1.0.2/training/cpsc_2018",
    ),
    "chapman": Database(
        "Chapman University and Shaoxing People's Hospital",
        500,
        None,
        ABSENT,
        "Zheng et al. 2020",
        "challenge-2021/1.0.3/training/chapman_shaoxing",
    ),
    "cpsc2019": Database(
        "China Physiological Signal Challenge 2019",
        500,
        "ref",
        EXPERT,
        "Gao et al. 2019",
        where="the challenge's site, 2019.icbeb.org",
    ),
    "dreamer": Database(
        "DREAMER", 256, None, ABSENT, "Katsigiannis and Ramzan 2018", where="Zenodo record 546113, on request"
    ),
}


def provenance(database: str, annotator: str | None) -> str:
    """Who made the labels that `annotator` names."""
    known = CATALOGUE.get(database.lower())
    if annotator is None:
        return ABSENT
    if known and annotator == known.annotator:
        return known.labels
    return GENERATED if annotator == GENERATED_ANNOTATOR else UNAUDITED if "qrs" in annotator else UNKNOWN
