"""Test that Slurm jobs which could not reach their scheduler are refused, with stand-ins for Slurm's commands."""

import os
import socket

import pytest

import gpuqrs
from gpuqrs.config.cluster import Cluster, Slurm
from gpuqrs.runtime.pool import Pool
from gpuqrs.runtime.progress import Reporter, TerminalReporter
from gpuqrs.runtime.slurm_nodes import check_nodes_can_join

HERE = f"head {socket.gethostname()} head"
OTHER = "gpu7 gpu7 gpu7"


@pytest.fixture
def install_slurm(tmp_path, monkeypatch):
    """Return a function that makes `sinfo` print some lines. Each command leaves its arguments in NAME.args."""
    monkeypatch.setenv("PATH", f"{tmp_path}{os.pathsep}{os.environ['PATH']}")
    monkeypatch.delenv("SBATCH_PARTITION", raising=False)

    def install(*lines, status=0):
        listing = "\n".join(lines)
        for name, body in {"sinfo": f"echo '{listing}'; exit {status}", "sbatch": "echo 1", "scancel": ""}.items():
            (tmp_path / name).write_text(f'#!/bin/sh\necho "$@" > "$0.args"\n{body}\n')
            (tmp_path / name).chmod(0o755)

    return install


def test_jobs_for_other_nodes_are_refused_before_they_are_submitted(install_slurm, tmp_path):
    install_slurm(f"all* {OTHER}")
    with (
        Pool(Cluster(workers=2, slurm=Slurm(wait=1)), Reporter()) as pool,
        pytest.raises(gpuqrs.InputError, match=r"on gpu7, but the scheduler listens on loopback.*`interface`"),
    ):
        pool.client()
    assert not (tmp_path / "sbatch.args").exists()


@pytest.mark.parametrize(
    ("lines", "settings"),
    [
        ([f"all* {HERE}", f"all* {OTHER}"], {}),
        ([f"all* {OTHER}", f"debug {HERE}"], {}),
        ([f"all* {OTHER}"], {"host": "localhost"}),
        ([f"all* {OTHER}"], {"interface": "lo"}),
    ],
)
def test_loopback_is_refused_if_jobs_may_run_elsewhere(install_slurm, lines, settings):
    install_slurm(*lines)
    with pytest.raises(gpuqrs.InputError, match="loopback"):
        check_nodes_can_join(Slurm(**settings), Reporter())


@pytest.mark.parametrize(
    ("lines", "settings"),
    [
        (["all* localhost localhost 127.0.0.1"], {}),
        (["all* n1 n1 127.0.1.1", "all* n2 n2 127.0.1.1"], {}),
        ([f"all* {HERE}", f"gpu {OTHER}"], {}),
        ([f"all* {HERE}", f"all* {OTHER}"], {"host": "127.0.0.1"}),
        ([f"all* {OTHER}"], {"interface": "ib0"}),
        ([f"all* {OTHER}"], {"host": "head"}),
    ],
)
def test_one_node_and_a_named_network_are_accepted(install_slurm, lines, settings, capsys):
    install_slurm(*lines)
    check_nodes_can_join(Slurm(**settings), TerminalReporter())
    assert not capsys.readouterr().err


@pytest.mark.parametrize(
    ("settings", "asked"),
    [
        ({"queue": "debug"}, "--partition=debug"),
        ({"queue": "all", "directives": ["-p debug", "--exclusive"]}, "--partition=debug"),
        ({"directives": ["--nodelist=head"]}, "--nodes=head"),
    ],
)
def test_only_the_nodes_that_were_asked_for_count(install_slurm, tmp_path, settings, asked):
    install_slurm(f"debug {HERE}")
    check_nodes_can_join(Slurm(**settings), Reporter())
    assert asked in (tmp_path / "sinfo.args").read_text().split()


def test_without_a_list_of_nodes_jobs_are_submitted_and_a_timeout_names_loopback(install_slurm, tmp_path, capsys):
    install_slurm(status=1)
    with (
        Pool(Cluster(workers=1, slurm=Slurm(wait=0.1)), TerminalReporter()) as pool,
        pytest.raises(gpuqrs.GpuqrsError, match=r"no worker joined within 0\.1 s; the scheduler listens on loopback"),
    ):
        pool.client()
    assert "warning: cannot list Slurm's nodes" in capsys.readouterr().err
