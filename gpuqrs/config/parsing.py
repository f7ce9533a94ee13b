"""Parse the text of command-line flags into the lists and tables that a pipeline file would hold.

A flag that can be repeated arrives as a list, with one string for each use. Numbers stay text here: the spec classes
convert and check them.
"""

import re

from gpuqrs.errors import InputError

_EXEC_DETECTOR = re.compile(r"(?:^|,)\s*((?:[\w.+\- ]+=)?exec:.*)", re.DOTALL)


def split_commas(texts: list[str]) -> list[str]:
    """Return the items of a flag that is repeated, holds a comma-separated list, or both."""
    return [item.strip() for text in texts for item in text.split(",") if item.strip()]


def split_detectors(texts: list[str]) -> list[str]:
    """Split lists of detectors at commas, except in an `exec:COMMAND`, which runs to the end of its text."""
    detectors = []
    for text in texts:
        if command := _EXEC_DETECTOR.search(text):
            detectors += [*split_commas([text[: command.start()]]), command[1]]
        else:
            detectors += split_commas([text])
    return detectors


def parse_sweeps(texts: list[str], flag: str = "--set") -> dict[str, list[str]]:
    """Map each key of `KEY=VALUE,VALUE` texts to all the values that it is given."""
    sweeps: dict[str, list[str]] = {}
    for text in texts:
        key, equals, values = text.partition("=")
        if not equals:
            raise InputError(f"{flag} takes KEY=VALUE, got {text!r}")
        sweeps.setdefault(key.strip(), []).extend(split_commas([values]))
    return sweeps


def parse_fixed_values(texts: list[str], flag: str = "--set") -> dict[str, str]:
    """Map each key of `KEY=VALUE` texts to one value, which may contain commas."""
    return {key: ",".join(values) for key, values in parse_sweeps(texts, flag).items()}


def parse_range(text: str) -> list[str]:
    """Split `LOW:HIGH` into its ends."""
    return text.split(":")


def parse_ranges(texts: list[str]) -> dict[str, list[str]]:
    """Map each key of `KEY=LOW:HIGH` texts to its two ends."""
    ranges = {key: parse_range(text) for key, text in parse_fixed_values(texts, "--range").items()}
    for key, ends in ranges.items():
        if len(ends) != 2:
            raise InputError(f"--range takes KEY=LOW:HIGH, got {':'.join(ends)!r} for {key}")
    return ranges


def parse_tls_files(text: str) -> dict[str, str] | None:
    """Turn `CA,CERT,KEY` into the keys of a `Tls` table, and empty text into None."""
    if not text:
        return None
    files = split_commas([text])
    if len(files) != 3:
        raise InputError(f"--tls takes three files, CA,CERT,KEY; got {text!r}")
    return dict(zip(("ca", "cert", "key"), files, strict=True))
