"""Read resting ECGs in GE MUSE XML and HL7 annotated ECG (aECG). Of the patient's data, only age and sex are read."""

import base64
import re
from collections.abc import Iterator
from pathlib import Path
from xml.etree import ElementTree
from xml.etree.ElementTree import Element
from xml.parsers import expat

import numpy as np

from gpuqrs.errors import InputError
from gpuqrs.limits import MAX_FILE_ELEMENTS, check_file_limit, check_nesting
from gpuqrs.readers.lead_names import MILLIVOLTS_BY_UNIT, STANDARD_LEADS
from gpuqrs.readers.record import Options, Record, record_from_vectors
from gpuqrs.readers.subject import Subject, parse_sex
from gpuqrs.readers.tables.columns import SECONDS_BY_UNIT
from gpuqrs.readers.text import decode_text

_STANDARD_SPELLING = {name.upper(): name for name in STANDARD_LEADS}
# The weights of leads I and II in each of the limb leads that MUSE leaves out.
_DERIVED_LEAD_WEIGHTS = {"III": (-1, 1), "aVR": (-0.5, -0.5), "aVL": (1, -0.5), "aVF": (-0.5, 1)}


def is_ecg_xml(head: bytes) -> bool:
    """Return whether a file's first bytes hold the root element of a MUSE or aECG file."""
    return bool(re.search(r"<(?:\w+:)?(?:RestingECG|AnnotatedECG)\b", decode_text(head)))


def _required_text(element: Element, tag: str) -> str:
    """Return the text of an element's child, or raise `ValueError` if there is no such child."""
    text = element.findtext(tag)
    if text is None:
        raise ValueError(f"it lacks {tag}")
    return text.strip()


def _required_attribute(element: Element, tag: str, name: str) -> str:
    """Return an attribute of the first element that matches `tag`, or raise `ValueError` if there is none."""
    value = next((child.get(name) for child in element.iterfind(tag)), None)
    if value is None:
        raise ValueError(f"it lacks the {name} of {tag.replace('{*}', '')}")
    return value


def _decode_muse_lead(lead: Element) -> np.ndarray:
    """Decode the base64 samples of a MUSE lead, and return them in millivolts."""
    stored = np.frombuffer(base64.b64decode(_required_text(lead, "WaveFormData") + "=="), "<i2")
    if stored.size != int(lead.findtext("LeadSampleCountTotal") or stored.size):
        raise ValueError(f"lead {_required_text(lead, 'LeadID')} does not hold the samples that it announces")
    millivolts_per_unit = MILLIVOLTS_BY_UNIT[lead.findtext("LeadAmplitudeUnits", "microvolts").strip().lower()]
    return stored * (float(_required_text(lead, "LeadAmplitudeUnitsPerBit").replace(",", ".")) * millivolts_per_unit)


def _read_muse(path: Path, root: Element) -> Record:
    """Build a record from the first rhythm strip of a MUSE file, deriving the limb leads that it leaves out."""
    strips = [strip for strip in root.iter("Waveform") if strip.findtext("WaveformType", "Rhythm").strip() == "Rhythm"]
    if not strips:
        raise ValueError("it has no rhythm strip")
    leads = {}
    for lead in strips[0].iter("LeadData"):
        lead_id = _required_text(lead, "LeadID").upper()
        leads[_STANDARD_SPELLING.get(lead_id, lead_id)] = _decode_muse_lead(lead)
    if {"I", "II"} <= leads.keys():
        derived = {
            name: weight_i * leads["I"] + weight_ii * leads["II"]
            for name, (weight_i, weight_ii) in _DERIVED_LEAD_WEIGHTS.items()
        }
        leads = derived | leads
    names = [name for name in STANDARD_LEADS if name in leads] + [name for name in leads if name not in STANDARD_LEADS]
    fs = float(_required_text(strips[0], "SampleBase")) * 10 ** int(strips[0].findtext("SampleExponent") or 0)
    record = record_from_vectors(path, [leads[name] for name in names], fs, names, ["mV"] * len(names))
    age = root.findtext(".//PatientAge", "").strip()
    is_in_years = root.findtext(".//AgeUnits", "YEARS").strip() == "YEARS"
    record.subject = Subject(
        float(age) if age.isdigit() and is_in_years else None, parse_sex(root.findtext(".//Gender", ""))
    )
    return record


def _quantity(element: Element, tag: str, unit_factors: dict[str, float]) -> float:
    """Return the value of an aECG quantity, multiplied by the factor for the unit that it states."""
    return (
        float(_required_attribute(element, tag, "value"))
        * unit_factors[_required_attribute(element, tag, "unit").lower()]
    )


def _read_aecg(path: Path, root: Element) -> Iterator[Record]:
    """Yield a record in millivolts for each sequence set of each recorded series in an aECG file.

    Derived series, such as a median beat, are nested more deeply and are not read.
    """
    sequence_sets = root.findall("{*}component/{*}series/{*}component/{*}sequenceSet")
    if not sequence_sets:
        raise ValueError("it has no series")
    sex = next((element.get("code", "") for element in root.iterfind(".//{*}administrativeGenderCode")), "")
    for number, sequence_set in enumerate(sequence_sets, 1):
        leads = {}
        for sequence in sequence_set.iterfind("{*}component/{*}sequence"):
            name = _required_attribute(sequence, "{*}code", "code").removeprefix("MDC_ECG_LEAD_")
            if not name.startswith("TIME"):
                scale, origin = (
                    _quantity(sequence, f"{{*}}value/{{*}}{tag}", MILLIVOLTS_BY_UNIT) for tag in ("scale", "origin")
                )
                digits = np.array(_required_text(sequence, "{*}value/{*}digits").split(), np.float64)
                leads[_STANDARD_SPELLING.get(name.upper(), name)] = origin + scale * digits
        fs = round(1 / _quantity(sequence_set, ".//{*}increment", SECONDS_BY_UNIT), 6)
        record = record_from_vectors(path, list(leads.values()), fs, list(leads), ["mV"] * len(leads))
        record.part = f"series{number}" if len(sequence_sets) > 1 else ""
        record.subject = Subject(sex=parse_sex(sex))
        yield record


def _check_structure(path: Path, content: bytes) -> None:
    """Raise `InputError` if XML is nested too deeply or has too many elements, without building its tree."""
    depth = count = 0

    def enter(tag: str, attributes: dict[str, str]) -> None:
        """Count an element that opens, and its attributes."""
        nonlocal depth, count
        depth, count = depth + 1, count + 1 + len(attributes)
        check_nesting(path, depth)
        check_file_limit(path, "elements and attributes", count, MAX_FILE_ELEMENTS)

    def leave(tag: str) -> None:
        """Note that an element closes."""
        nonlocal depth
        depth -= 1

    parser = expat.ParserCreate()
    parser.StartElementHandler, parser.EndElementHandler = enter, leave
    parser.Parse(content, True)


def read(path: Path, options: Options) -> Iterator[Record]:
    """Yield the records in a MUSE or aECG file, refusing one that declares XML entities."""
    content = path.read_bytes()
    if not is_ecg_xml(content[: 1 << 16]):
        raise InputError(f"{path}: is neither GE MUSE XML nor an HL7 annotated ECG")
    if "<!ENTITY" in decode_text(content):
        raise InputError(f"{path}: declares XML entities, which no ECG needs")
    try:
        _check_structure(path, content)
        root = ElementTree.fromstring(content)
        records = [_read_muse(path, root)] if root.tag == "RestingECG" else list(_read_aecg(path, root))
    except InputError:
        raise
    except (ElementTree.ParseError, expat.ExpatError, LookupError, ValueError, ZeroDivisionError) as error:
        cause = f"unknown unit {error}" if isinstance(error, KeyError) else error
        raise InputError(f"{path}: not a whole ECG in XML: {cause}") from error
    yield from records
