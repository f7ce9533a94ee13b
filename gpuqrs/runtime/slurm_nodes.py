"""Find out, before any job is submitted, whether Slurm's nodes could reach a scheduler on the loopback interface."""

import argparse
import ipaddress
import os
import shlex
import socket
import subprocess

import psutil

from gpuqrs._util.text import describe_error, format_name_list
from gpuqrs.config.cluster import Slurm
from gpuqrs.errors import InputError
from gpuqrs.runtime.progress import Reporter

LOOPBACK_ADVICE = (
    "the scheduler listens on loopback, which only this node can reach;"
    " set `interface` or `host` under [cluster.slurm], with `tls` on a shared network"
)
_SINFO_TIMEOUT_S = 30


def _is_loopback(host: str) -> bool:
    """Return whether a host name or an IP address stands for the loopback interface."""
    try:
        return ipaddress.ip_address(host).is_loopback
    except ValueError:
        return host == "localhost"


def listens_on_loopback(slurm: Slurm) -> bool:
    """Return whether these settings put the scheduler on the loopback interface."""
    return _is_loopback(slurm.host) if slurm.host else slurm.interface in (None, "", "lo")


def _short_name(host: str) -> str:
    """Return a host name without its domain, or an IP address as it is."""
    return host if host.replace(".", "").isdigit() else host.partition(".")[0].lower()


def _local_names() -> set[str]:
    """Return the short names and the addresses under which Slurm may know this machine."""
    addresses = [address.address for interface in psutil.net_if_addrs().values() for address in interface]
    return {_short_name(name) for name in (socket.gethostname(), os.environ.get("SLURMD_NODENAME"), *addresses) if name}


def _read_placement(slurm: Slurm) -> argparse.Namespace:
    """Return the `partition` and the `nodelist` that sbatch will be given, each of which may be None."""
    parser = argparse.ArgumentParser(add_help=False, allow_abbrev=False, exit_on_error=False)
    parser.add_argument("-p", "--partition", default=slurm.queue)
    parser.add_argument("-w", "--nodelist")
    try:
        placement, _ = parser.parse_known_args([word for line in slurm.directives for word in shlex.split(line, True)])
    except (argparse.ArgumentError, ValueError) as error:
        raise InputError(f"cannot read the `directives` of [cluster.slurm]: {error}") from error
    placement.partition = os.environ.get("SBATCH_PARTITION") or placement.partition  # it overrides the job's script
    return placement


def _list_nodes(slurm: Slurm) -> dict[str, bool]:
    """Return the nodes that Slurm could give the jobs, each with whether it is this machine."""
    placement = _read_placement(slurm)
    command = ["sinfo", "--noheader", "--Node", "--format=%P %N %n %o"]  # partition, name, host name and address
    command += [f"--partition={placement.partition}"] if placement.partition else []
    command += [f"--nodes={placement.nodelist}"] if placement.nodelist else []
    listing = subprocess.run(command, capture_output=True, text=True, check=True, timeout=_SINFO_TIMEOUT_S).stdout
    rows = [row for row in map(str.split, listing.splitlines()) if len(row) > 1]
    if not placement.partition:
        rows = [row for row in rows if row[0].endswith("*")] or rows  # the default partition has a star
    local_names = _local_names()
    return {
        names[0]: any(_is_loopback(name) or _short_name(name) in local_names for name in names) for _, *names in rows
    }


def check_nodes_can_join(slurm: Slurm, reporter: Reporter) -> None:
    """Raise `InputError` if the scheduler would listen on loopback while the jobs could run on other nodes.

    A user who names loopback as the host or the interface is trusted to keep the jobs here, if they can run here.
    """
    if not listens_on_loopback(slurm):
        return
    try:
        is_local_by_node = _list_nodes(slurm)
    except (OSError, subprocess.SubprocessError) as error:
        reporter.say(f"warning: cannot list Slurm's nodes ({describe_error(error)}), and {LOOPBACK_ADVICE}")
        return
    other_nodes = [node for node, is_local in is_local_by_node.items() if not is_local]
    can_run_here = any(is_local_by_node.values())
    if other_nodes and not (can_run_here and (slurm.host or slurm.interface)):
        alternative = '. If the jobs will stay on this node, set host = "127.0.0.1"' if can_run_here else ""
        raise InputError(
            f"Slurm may run the jobs on {format_name_list(other_nodes)}, but {LOOPBACK_ADVICE}{alternative}"
        )
