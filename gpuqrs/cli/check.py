"""Define the command that verifies and repairs a result folder or a store."""

from typing import Annotated

import typer
from typer import Argument, Option

from gpuqrs.cli.console import EXIT_SOME_FAILED, print_message


def check(
    folder: Annotated[str, Argument(metavar="DIR", help="A result folder or a store, as a path or a URL.")],
    repair: Annotated[
        bool, Option("--repair", help="Set damaged parts aside, so that the next run remakes them.")
    ] = False,
) -> None:
    """Verify every file of a result folder or a store against its digest.

    The exit status is 0 if it was sound and 1 if it was damaged, with or without `--repair`.
    """
    from gpuqrs.jobs import check as job

    damage = job.check(folder, repair)
    for name, fault in damage.items():
        print(f"{name} {fault}")
    if not damage:
        print_message(f"{folder} is sound")
        return
    if repair:
        print_message(f"{folder} was damaged and is repaired; run its jobs again to remake what was set aside")
    else:
        print_message(f"{folder} is damaged; --repair sets the damaged parts aside for the next run to remake")
    raise typer.Exit(EXIT_SOME_FAILED)
