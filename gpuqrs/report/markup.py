"""Tables as LaTeX and Markdown. Names come from files, and stay text in both."""

import re
import unicodedata

from gpuqrs.report.tables import Table

_LATEX = {
    **{mark: f"\\{mark}" for mark in "#$%&_{}"},
    **{mark: f"{{{mark}}}" for mark in "[]*`"},  # after a line break, or beside each other, these mean more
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
_ACCENTS = {"\u0300": "`", "\u0301": "'", "\u0302": "^", "\u0303": "~", "\u0308": '"', "\u030a": "r", "\u030c": "v"}
_ACCENTS["\u0327"] = "c"
_MARKDOWN = re.compile(r"[\\`*\[\]<>|&~$#]|(?<![^\W_])_|_(?![^\W_])")


def _latex_of(character: str) -> str:
    if character in _LATEX or " " <= character <= "~":
        return _LATEX.get(character, character)
    letter, *marks = list(unicodedata.normalize("NFD", character))
    if letter.isascii() and len(marks) == 1 and marks[0] in _ACCENTS:
        return f"\\{_ACCENTS[marks[0]]}{{{letter}}}"
    return " " if character.isspace() else f"(U+{ord(character):04X})"  # pdfLaTeX has no glyph for it


def latex_text(text: str) -> str:
    return re.sub(r"-(?=-)", "-{}", "".join(map(_latex_of, text)))


def markdown_text(text: str) -> str:
    return _MARKDOWN.sub(r"\\\g<0>", " ".join(text.splitlines()))


def _latex_line(cells: list[str]) -> str:
    return " & ".join(map(latex_text, cells)) + r" \\"


def as_latex(table: Table) -> str:
    """A `tabular`, which needs no package. With a title it is a captioned `longtable`, which can span pages."""
    kind, columns = "longtable" if table.title else "tabular", "".join("l" if left else "r" for left in table.left)
    head = [r"\hline", _latex_line(list(table.headings)), r"\hline"]
    if table.title:
        head = [rf"\caption{{{latex_text(table.title)}}} \\", *head, r"\endfirsthead", *head, r"\endhead"]
    body = [_latex_line(list(row)) for row in table.rows]
    notes = [rf"\noindent {latex_text(note)}\par" for note in table.notes]
    return "\n".join([rf"\begin{{{kind}}}{{{columns}}}", *head, *body, r"\hline", rf"\end{{{kind}}}", *notes, ""])


def as_markdown(table: Table) -> str:
    rule = ["---" if left else "---:" for left in table.left]
    rows = [map(markdown_text, table.headings), rule, *(map(markdown_text, row) for row in table.rows)]
    lines = [f"| {' | '.join(row)} |" for row in rows]
    title = [f"**{markdown_text(table.title)}**", ""] if table.title else []
    return "\n".join([*title, *lines, *(f"\n{markdown_text(note)}" for note in table.notes), ""])
