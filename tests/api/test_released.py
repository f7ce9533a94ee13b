"""Check that programs written against a release keep working, and that its results are not made again."""

import zipfile
from pathlib import Path

import pytest

from gpuqrs.analysis.session import DERIVED_TABLE_NAMES, open_session
from gpuqrs.config.variants import expand_variants
from gpuqrs.detectors.registry import DETECTORS
from gpuqrs.jobs.pipeline import Pipeline
from gpuqrs.results.schemas import SCHEMAS
from gpuqrs.results.views import VIEWS
from surface import surface

FORMATS = Path(__file__).parents[1] / "formats"


@pytest.fixture(scope="module")
def present(tmp_path_factory):
    """Return the lines of the package's public surface."""
    folder = tmp_path_factory.mktemp("released")
    zipfile.ZipFile(FORMATS / "version-1-studies.zip").extractall(folder)
    with open_session(folder / "results") as session:
        views = {
            name: session.query_relation(f"FROM {name}").to_arrow_table().schema
            for name in (*VIEWS, *DERIVED_TABLE_NAMES)
        }
    return set(surface(Pipeline, {**SCHEMAS, **views}, DETECTORS))


@pytest.mark.parametrize("file", sorted(FORMATS.glob("surface-*.txt")), ids=lambda file: file.stem)
def test_every_released_name_argument_flag_key_and_column_is_still_there(file, present):
    assert set(file.read_text().splitlines()) - present == set()


def test_a_peers_fingerprint_does_not_follow_our_layout():
    (variant,) = expand_variants(["xqrs"], {})
    assert variant.method.identity().startswith("gpuqrs.detectors.peers:xqrs ")
