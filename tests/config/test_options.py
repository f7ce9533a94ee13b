"""Check that one declaration gives an option's pipeline key, flag, keyword and documentation."""

import json
import os
import subprocess
import sys

import pytest
import typer
from typer.testing import CliRunner

from gpuqrs.cli.flags import with_flags
from gpuqrs.config import defaults, specs
from gpuqrs.config.cluster import Cluster, PythonOnly, Slurm, Tls
from gpuqrs.config.options import Spec
from gpuqrs.detectors.registry import DETECTORS
from gpuqrs.errors import InputError
from gpuqrs.scoring.protocols import PROTOCOLS

JOBS = [specs.Ingest, specs.Evaluate, specs.Stress, specs.Denoise, specs.Design, specs.Study, specs.Tune]

# Loads gpuqrs with one line added to `specs.Design`, and uses the new option in every way. The job is a stand-in that
# returns, in an exception, the value that it finds in its spec.
WITH_ONE_MORE_LINE = r"""
import importlib.util, json, pathlib, re, sys

found = importlib.util.find_spec("gpuqrs.config.specs")
line = '    band_edges: OneOrMany[float] = option([0.1, 0.9], "The edges of the band.", min_length=2)\n'
source = re.sub(r"class Design\(Spec\):\n.*\n", lambda start: start[0] + line, pathlib.Path(found.origin).read_text())
sys.modules[found.name] = module = importlib.util.module_from_spec(found)
exec(source, vars(module))

import numpy as np
from typer.testing import CliRunner

import gpuqrs
from gpuqrs.api import jobs
from gpuqrs.cli import app

def job(spec, out, pool):
    raise LookupError(spec.band_edges)

def outcome(function, *args, **keywords):
    try:
        return function(*args, **keywords)
    except (LookupError, gpuqrs.InputError) as error:
        return error.args[0]

def command(*args):
    return CliRunner().invoke(app, ["design", "--out", "out", *args], catch_exceptions=False).output

importlib.import_module("gpuqrs.jobs.design").design = job
pathlib.Path("pipeline.toml").write_text('out = "out"\ndesign.band_edges = [0.4, 0.5]')
print(json.dumps({
    "default": outcome(command),
    "flag": outcome(command, "--band-edges", "0.2,0.3", "--band-edges", "0.4"),
    "keyword": outcome(gpuqrs.design, "out", band_edges=np.array([0.3, 0.4])),
    "key": jobs.load_pipeline("pipeline.toml", None, {}).design[0].band_edges,
    "bad flag": outcome(command, "--band-edges", "0.2,wide"),
    "bad keyword": outcome(gpuqrs.design, "out", band_edges=0.2),
    "help": command("--help"),
    "docstring": gpuqrs.design.__doc__,
}))
"""


def test_adding_an_option_takes_one_line(tmp_path):
    args, env = [sys.executable, "-c", WITH_ONE_MORE_LINE], {**os.environ, "COLUMNS": "200"}
    done = subprocess.run(args, cwd=tmp_path, env=env, capture_output=True, text=True)
    assert done.returncode == 0, done.stderr
    seen = json.loads(done.stdout)
    assert seen["default"] == [0.1, 0.9]
    assert (seen["flag"], seen["keyword"], seen["key"]) == ([0.2, 0.3, 0.4], [0.3, 0.4], [0.4, 0.5])
    assert seen["bad flag"].startswith("band_edges[1]: Input should be a valid number")
    assert "at least 2 items" in seen["bad keyword"]
    assert "--band-edges A,B The edges of the band. [default: 0.1,0.9]" in " ".join(seen["help"].split())
    assert (
        "\nband_edges : float or list of float, default [0.1, 0.9]\n    The edges of the band.\n" in seen["docstring"]
    )


@pytest.mark.parametrize("spec_class", [*JOBS, Cluster, Slurm, Tls, PythonOnly])
def test_every_field_is_declared_with_a_sentence_of_help(spec_class):
    for option in spec_class.options():
        assert option.help[0].isupper() and option.help.endswith("."), option.name


def test_a_field_without_a_declaration_is_pointed_out():
    class Careless(Spec):
        size: int = 3

    with pytest.raises(TypeError, match=r"Careless\.size must be declared with option"):
        Careless.options()


def test_declarations_agree_with_the_layers_that_cannot_import_them():
    assert defaults.DETECTOR in DETECTORS
    assert specs.Scoring.declaration("protocol").choices == tuple(PROTOCOLS)


def parse_flags(spec_class, *args):
    """Return the options that a command with a spec's flags receives."""
    app, received = typer.Typer(), {}

    @app.command()
    @with_flags(*spec_class.options())
    def command(**options):
        received.update(options)

    assert CliRunner().invoke(app, args, catch_exceptions=False).exit_code == 0
    return received


@pytest.mark.parametrize(
    ("spec_class", "args", "expected"),
    [
        (specs.Evaluate, [], {}),
        (specs.Evaluate, ["--no-beats", "--force"], {"beats": False, "force": True}),
        (specs.Evaluate, ["--leads=I, II", "--leads=V1"], {"leads": ["I", "II", "V1"]}),
        (specs.Evaluate, ["--filter=a,b.json"], {"filters": ["a,b.json"]}),
        (specs.Evaluate, ["--detector=riesz,mine=exec:cut -d, -f1"], {"detectors": ["riesz", "mine=exec:cut -d, -f1"]}),
        (specs.Evaluate, ["--set=p=1,2", "--set=p=3"], {"set": {"p": ["1", "2", "3"]}}),
        (specs.Tune, ["--set=taps=1,2", "--range=p=0:1"], {"set": {"taps": "1,2"}, "bounds": {"p": ["0", "1"]}}),
        (specs.Study, ["--bounds=-5:5", "--seed=0"], {"bounds": ["-5", "5"], "seed": 0}),
        (Cluster, ["--tls=a,b,c"], {"tls": {"ca": "a", "cert": "b", "key": "c"}}),
    ],
)
def test_a_command_gets_only_the_flags_that_were_given(spec_class, args, expected):
    assert parse_flags(spec_class, *args) == expected
    spec_class.of(expected)


@pytest.mark.parametrize(
    ("spec_class", "flag", "message"),
    [
        (specs.Evaluate, "--set=threshold", "--set takes KEY=VALUE"),
        (specs.Tune, "--range=p=1", "--range takes KEY=LOW:HIGH, got '1' for p"),
        (Cluster, "--tls=a,b", "--tls takes three files"),
    ],
)
def test_malformed_flags_are_refused(spec_class, flag, message):
    with pytest.raises(InputError, match=message):
        parse_flags(spec_class, flag)


@pytest.mark.parametrize(("workers", "starts"), [(2, 1), (0, 0), (10**6, 0)])
def test_the_fork_server_starts_only_when_a_local_cluster_is_certain(monkeypatch, workers, starts):
    calls = []
    monkeypatch.setattr("gpuqrs.runtime.processes.start_fork_server", lambda: calls.append(workers))
    parse_flags(Cluster, f"--workers={workers}")
    assert len(calls) == starts
