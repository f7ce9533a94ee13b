"""Format tables as LaTeX and Markdown.

Names come from users' files, so all text is escaped and can never act as markup.
"""

import re
import unicodedata

from gpuqrs.report.tables import Table

_LATEX_ESCAPES = {
    **{mark: f"\\{mark}" for mark in "#$%&_{}"},
    **{mark: f"{{{mark}}}" for mark in "[]*`"},  # These are special after a line break, or beside each other.
    "\\": r"\textbackslash{}",
    "~": r"\textasciitilde{}",
    "^": r"\textasciicircum{}",
    "<": r"\textless{}",
    ">": r"\textgreater{}",
    "|": r"\textbar{}",
    '"': r"\texttt{\char34}",
    "†": r"\dag{}",
    "±": r"$\pm$",
    "×": r"$\times$",
    "µ": r"$\mu$",
    "μ": r"$\mu$",
    "–": "--",
    "ß": r"\ss{}",
    "ø": r"\o{}",
}
_LATEX_ACCENTS = {  # from Unicode's combining marks to LaTeX's accent commands
    "\u0300": "`",
    "\u0301": "'",
    "\u0302": "^",
    "\u0303": "~",
    "\u0308": '"',
    "\u030a": "r",
    "\u030c": "v",
    "\u0327": "c",
}
_MARKDOWN_SPECIAL = re.compile(r"[\\`*\[\]<>|&~$#]|(?<![^\W_])_|_(?![^\W_])")  # An underscore within a word is safe.


def _escape_latex_character(character: str) -> str:
    """Return LaTeX that prints one character, or its code point if pdfLaTeX has no glyph for it."""
    if character in _LATEX_ESCAPES or " " <= character <= "~":
        return _LATEX_ESCAPES.get(character, character)
    letter, *marks = list(unicodedata.normalize("NFD", character))
    if letter.isascii() and len(marks) == 1 and marks[0] in _LATEX_ACCENTS:
        return f"\\{_LATEX_ACCENTS[marks[0]]}{{{letter}}}"
    return " " if character.isspace() else f"(U+{ord(character):04X})"


def escape_latex(text: str) -> str:
    """Escape text so that LaTeX prints it literally, without joining hyphens into dashes."""
    return re.sub(r"-(?=-)", "-{}", "".join(map(_escape_latex_character, text)))


def escape_markdown(text: str) -> str:
    """Escape text so that Markdown shows it literally, on one line."""
    return _MARKDOWN_SPECIAL.sub(r"\\\g<0>", " ".join(text.splitlines()))


def _latex_row(cells: list[str]) -> str:
    """Return one row of a LaTeX table, with its cells escaped."""
    return " & ".join(map(escape_latex, cells)) + r" \\"


def as_latex(table: Table) -> str:
    """Format a table as LaTeX, followed by its notes.

    One without a title is a `tabular`, which needs no package. One with a title is a captioned `longtable`, which can
    span pages.
    """
    environment = "longtable" if table.title else "tabular"
    alignments = "".join("l" if is_left else "r" for is_left in table.left_aligned)
    head = [r"\hline", _latex_row(list(table.headings)), r"\hline"]
    if table.title:
        head = [rf"\caption{{{escape_latex(table.title)}}} \\", *head, r"\endfirsthead", *head, r"\endhead"]
    body = [_latex_row(list(row)) for row in table.rows]
    notes = [rf"\noindent {escape_latex(note)}\par" for note in table.notes]
    begin, end = rf"\begin{{{environment}}}{{{alignments}}}", rf"\end{{{environment}}}"
    return "\n".join([begin, *head, *body, r"\hline", end, *notes, ""])


def as_markdown(table: Table) -> str:
    """Format a table as Markdown, with its title in bold above it and its notes below."""
    alignments = ["---" if is_left else "---:" for is_left in table.left_aligned]
    rows = [map(escape_markdown, table.headings), alignments, *(map(escape_markdown, row) for row in table.rows)]
    lines = [f"| {' | '.join(row)} |" for row in rows]
    title = [f"**{escape_markdown(table.title)}**", ""] if table.title else []
    return "\n".join([*title, *lines, *(f"\n{escape_markdown(note)}" for note in table.notes), ""])
