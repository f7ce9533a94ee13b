"""Detect the encoding of a text file, and decode it as plain text or as JSON."""

import codecs
import itertools
import json
import re
from pathlib import Path
from typing import Any

from gpuqrs.limits import MAX_JSON_CHARACTERS, check_file_limit, check_nesting

TEXT_SUFFIXES = (".csv", ".tsv", ".txt")
_JSON_STRING_OR_BRACKET = re.compile(r'"(?:[^"\\]|\\.)*+"?|[\[\]{}]', re.DOTALL)
_DEPTH_CHANGES = {"[": 1, "{": 1, "]": -1, "}": -1}
_BYTE_ORDER_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF8, "utf-8-sig"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)


def detect_encoding(head: bytes) -> str:
    """Guess a file's text encoding from its first bytes.

    Text that is not Unicode is taken as cp1252. If that is the wrong code page, it can garble a name but never a
    number.
    """
    for mark, encoding in _BYTE_ORDER_MARKS:
        if head.startswith(mark):
            return encoding
    for high_bytes, encoding in ((head[1::2], "utf-16-le"), (head[::2], "utf-16-be")):
        if high_bytes.count(0) > 0.8 * len(high_bytes):
            return encoding
    try:
        codecs.getincrementaldecoder("utf-8")().decode(head)
    except UnicodeDecodeError:
        return "cp1252"
    return "utf-8"


def decode_text(content: bytes) -> str:
    """Decode a file's bytes in their detected encoding, replacing any that are not valid in it."""
    return content.decode(detect_encoding(content), errors="replace")


def parse_json(path: Path, text: str) -> Any:
    """Parse JSON from the file `path`, or raise `InputError` if it is too long or too deeply nested."""
    check_file_limit(path, "characters of JSON", len(text), MAX_JSON_CHARACTERS)
    depths = itertools.accumulate(_DEPTH_CHANGES.get(token, 0) for token in _JSON_STRING_OR_BRACKET.findall(text))
    check_nesting(path, max(depths, default=0))
    return json.loads(text)
