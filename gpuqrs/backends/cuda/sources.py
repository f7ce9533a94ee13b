"""The kernels' source text."""

from importlib import resources

BLOCK = 256  # as in common.cuh
MODULES = ("traces", "points", "swarm")


def kernel_source(module: str) -> str:
    folder = resources.files(__package__) / "kernels"
    return (folder / "common.cuh").read_text() + (folder / f"{module}.cu").read_text()
