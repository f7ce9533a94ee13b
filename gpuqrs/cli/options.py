"""Define the arguments that several commands share and that are no job's options.

The options of jobs are declared in `gpuqrs.config`, and `flags` turns them into flags.
"""

from typing import Annotated

from typer import Argument, Option

from gpuqrs.config.specs import Reading

Sources = Annotated[list[str], Argument(metavar="SOURCE", help=Reading.declaration("sources").help)]
RecordFile = Annotated[str, Argument(metavar="FILE", help="A WFDB record, or an EDF, MAT, CSV or other signal file.")]
ResultFolder = Annotated[str, Argument(metavar="DIR", help="A result folder, or its fsspec URL.")]
OutFolder = Annotated[
    str, Option(metavar="DIR", help="The result folder, or an fsspec URL. The same command again resumes the work.")
]
