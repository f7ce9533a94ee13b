"""Check the docstrings of the public functions, whose Parameters sections are partly generated."""

import doctest
import inspect
import re

import pytest

import gpuqrs
from gpuqrs.api import jobs, results
from gpuqrs.api.options import COMMON_KEYWORDS
from gpuqrs.config import specs

# tests/test_package.py runs the examples of the names in `gpuqrs.__all__` themselves.
OTHERS_WITH_EXAMPLES = [
    jobs.denoising_study,
    jobs.load_pipeline,
    results.StoreContents,
    results.StoreContents.table,
    results.Comparison.table,
    results.Results.table,
    results.Results.query,
    results.Results.report,
    results.Results.paper,
    results.Results.tuned.fget,
]


@pytest.mark.parametrize("name", ["evaluate", "stress", "tune", "design", "study", "ingest"])
def test_a_job_documents_each_keyword_once_with_its_arguments_first(name):
    job, spec_class = getattr(gpuqrs, name), getattr(specs, name.title())
    arguments = [argument for argument in inspect.signature(job).parameters if argument != "options"]
    keywords = [keyword for keyword in spec_class.model_fields if keyword not in arguments]
    assert re.findall(r"^(\S+) : ", job.__doc__, re.MULTILINE) == [*arguments, *keywords, *COMMON_KEYWORDS]


@pytest.mark.parametrize("documented", OTHERS_WITH_EXAMPLES, ids=lambda documented: documented.__qualname__)
def test_examples_run(documented, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    (examples,) = doctest.DocTestFinder(recurse=False).find(documented)
    outcome = doctest.DocTestRunner().run(examples)
    assert outcome.attempted
    assert not outcome.failed
