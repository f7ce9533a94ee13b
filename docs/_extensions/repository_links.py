"""Let the pages use plain relative links, which work both in the repository and on the site.

A README outside docs/ is shown by a page that has the line `Included from [NAME](PATH).`, and links to that README
lead to the page. A link to any other file outside docs/ becomes a download, and one to a folder becomes its name.
"""

import os
import re
from pathlib import Path

from sphinx.application import Sphinx

_INCLUDE_LINE = re.compile(r"^Included from \[[^\]]+\]\(([^)]+)\)\.$", re.MULTILINE)
_RELATIVE_LINK = re.compile(r"\[(?P<label>[^\]]+)\]\((?P<path>[^)#:\s]+)(?P<anchor>#[^)]*)?\)")


def _find_including_pages(docs: Path) -> dict[Path, Path]:
    """Map each included file to the page that shows it."""
    return {
        (docs / path).resolve(): page for page in docs.glob("*.md") for path in _INCLUDE_LINE.findall(page.read_text())
    }


def _rewrite_links(text: str, folder: Path, docs: Path) -> str:
    """Return Markdown whose links were relative to `folder`, with links that work from a page in `docs`."""
    including_pages = _find_including_pages(docs)

    def rewrite(link: re.Match[str]) -> str:
        """Return one link as the site needs it."""
        target = (folder / link["path"]).resolve()
        if target.is_dir():
            return f"`{link['label'].strip('`')}`"
        path = Path(os.path.relpath(including_pages.get(target, target), docs)).as_posix()
        return f"[{link['label']}]({path}{link['anchor'] or ''})"

    return _RELATIVE_LINK.sub(rewrite, text)


def _prepare_page(app: Sphinx, docname: str, source: list[str]) -> None:
    """Expand a page's includes and rewrite its links, in place."""
    docs = Path(app.srcdir).resolve()
    pieces = []
    for index, piece in enumerate(_INCLUDE_LINE.split(source[0])):  # the page's text and included paths alternate
        if index % 2:
            file = docs / piece
            app.env.note_dependency(str(file))
            pieces.append(_rewrite_links(file.read_text(), file.parent, docs))
        else:
            pieces.append(_rewrite_links(piece, docs, docs))
    source[0] = "".join(pieces)


def setup(app: Sphinx) -> dict[str, bool]:
    """Register the extension with Sphinx."""
    app.connect("source-read", _prepare_page)
    return {"parallel_read_safe": True}
