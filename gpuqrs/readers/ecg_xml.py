"""Resting ECGs as XML: GE's MUSE, and HL7's annotated ECG. Of the patient, only age and sex are read."""

import base64
import re
from collections.abc import Iterator
from pathlib import Path
from xml.etree import ElementTree
from xml.etree.ElementTree import Element

import numpy as np

from gpuqrs.errors import InputError
from gpuqrs.readers.lead_names import MILLIVOLTS, STANDARD_LEADS
from gpuqrs.readers.record import Options, Record, from_vectors
from gpuqrs.readers.subject import Subject, sex_of
from gpuqrs.readers.tables.columns import SECONDS
from gpuqrs.readers.text import decode

_SPELLING = {name.upper(): name for name in STANDARD_LEADS}
_FROM_I_AND_II = {"III": (-1, 1), "aVR": (-0.5, -0.5), "aVL": (1, -0.5), "aVF": (-0.5, 1)}  # which MUSE leaves out


def is_ecg_xml(head: bytes) -> bool:
    return bool(re.search(r"<(?:\w+:)?(?:RestingECG|AnnotatedECG)\b", decode(head)))


def _text(element: Element, tag: str) -> str:
    text = element.findtext(tag)
    if text is None:
        raise ValueError(f"it lacks {tag}")
    return text.strip()


def _attribute(element: Element, tag: str, name: str) -> str:
    value = next((own.get(name) for own in element.iterfind(tag)), None)
    if value is None:
        raise ValueError(f"it lacks the {name} of {tag.replace('{*}', '')}")
    return value


def _muse_lead(lead: Element) -> np.ndarray:
    """In millivolts."""
    stored = np.frombuffer(base64.b64decode(_text(lead, "WaveFormData") + "=="), "<i2")
    if stored.size != int(lead.findtext("LeadSampleCountTotal") or stored.size):
        raise ValueError(f"lead {_text(lead, 'LeadID')} does not hold the samples that it announces")
    unit = MILLIVOLTS[lead.findtext("LeadAmplitudeUnits", "microvolts").strip().lower()]
    return stored * (float(_text(lead, "LeadAmplitudeUnitsPerBit").replace(",", ".")) * unit)


def _muse(path: Path, root: Element) -> Record:
    strips = [own for own in root.iter("Waveform") if own.findtext("WaveformType", "Rhythm").strip() == "Rhythm"]
    if not strips:
        raise ValueError("it has no rhythm strip")
    leads = {
        _SPELLING.get(name := _text(own, "LeadID").upper(), name): _muse_lead(own) for own in strips[0].iter("LeadData")
    }
    if {"I", "II"} <= leads.keys():
        leads = {name: a * leads["I"] + b * leads["II"] for name, (a, b) in _FROM_I_AND_II.items()} | leads
    names = [name for name in STANDARD_LEADS if name in leads] + [name for name in leads if name not in STANDARD_LEADS]
    fs = float(_text(strips[0], "SampleBase")) * 10 ** int(strips[0].findtext("SampleExponent") or 0)
    record = from_vectors(path, [leads[name] for name in names], fs, names, ["mV"] * len(names))
    age, is_in_years = (
        root.findtext(".//PatientAge", "").strip(),
        root.findtext(".//AgeUnits", "YEARS").strip() == "YEARS",
    )
    record.subject = Subject(
        float(age) if age.isdigit() and is_in_years else None, sex_of(root.findtext(".//Gender", ""))
    )
    return record


def _quantity(sequence: Element, tag: str, units: dict[str, float]) -> float:
    return float(_attribute(sequence, tag, "value")) * units[_attribute(sequence, tag, "unit").lower()]


def _aecg(path: Path, root: Element) -> Iterator[Record]:
    """Each set of sequences of a recorded series. Those derived from one, such as a median beat, lie deeper."""
    sets = root.findall("{*}component/{*}series/{*}component/{*}sequenceSet")
    if not sets:
        raise ValueError("it has no series")
    sex = next((own.get("code", "") for own in root.iterfind(".//{*}administrativeGenderCode")), "")
    for number, own in enumerate(sets, 1):
        leads = {}
        for sequence in own.iterfind("{*}component/{*}sequence"):
            name = _attribute(sequence, "{*}code", "code").removeprefix("MDC_ECG_LEAD_")
            if not name.startswith("TIME"):
                scale, origin = (
                    _quantity(sequence, f"{{*}}value/{{*}}{tag}", MILLIVOLTS) for tag in ("scale", "origin")
                )
                digits = np.array(_text(sequence, "{*}value/{*}digits").split(), np.float64)
                leads[_SPELLING.get(name.upper(), name)] = origin + scale * digits
        fs = round(1 / _quantity(own, ".//{*}increment", SECONDS), 6)
        record = from_vectors(path, list(leads.values()), fs, list(leads), ["mV"] * len(leads))
        record.part, record.subject = f"series{number}" * (len(sets) > 1), Subject(sex=sex_of(sex))
        yield record


def read(path: Path, options: Options) -> Iterator[Record]:
    content = path.read_bytes()
    if not is_ecg_xml(content[: 1 << 16]):
        raise InputError(f"{path}: is neither GE MUSE XML nor an HL7 annotated ECG")
    if "<!ENTITY" in decode(content):
        raise InputError(f"{path}: declares XML entities, which no ECG needs")
    try:
        root = ElementTree.fromstring(content)
        records = [_muse(path, root)] if root.tag == "RestingECG" else list(_aecg(path, root))
    except InputError:
        raise
    except (ElementTree.ParseError, LookupError, ValueError, ZeroDivisionError) as error:
        cause = f"unknown unit {error}" if isinstance(error, KeyError) else error
        raise InputError(f"{path}: not a whole ECG in XML: {cause}") from error
    yield from records
