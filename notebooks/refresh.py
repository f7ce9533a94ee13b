"""Run each notebook in an empty folder, and save it with its outputs."""

import tempfile
from pathlib import Path

import nbclient
import nbformat

for file in sorted(Path(__file__).parent.glob("*.ipynb")):
    with tempfile.TemporaryDirectory() as folder:
        notebook = nbclient.execute(nbformat.read(file, as_version=4), cwd=folder, timeout=600, record_timing=False)
    notebook.metadata.pop("language_info", None)
    nbformat.write(notebook, file)
