"""The options that say how a workflow is run."""

from __future__ import annotations

from pathlib import Path
from typing import Annotated, Any

from typer import Option

Plugin = Annotated[
    str | None,
    Option("--plugin", metavar="NAME", help="Where steps run: multiproc (the default), linear or slurm."),
]
Nprocs = Annotated[
    int | None,
    Option("--nprocs", "--n_cpus", min=1, metavar="N", help="Processes at once. The default is one a core."),
]
Memory = Annotated[
    str | None,
    Option("--mem", "--mem_mb", metavar="SIZE", help="Memory for all processes together, such as 8G."),
]
WorkDir = Annotated[
    Path | None,
    Option("-w", "--work-dir", metavar="FOLDER", help="The folder for work files. The default is in OUT."),
]


def execution_flags(
    plugin: str | None, nprocs: int | None, omp_nthreads: int | None, mem: str | None
) -> dict[str, Any]:
    """These options as flags for `resolve_settings`."""
    given = {"plugin": plugin, "nprocs": nprocs, "omp_nthreads": omp_nthreads, "mem": mem}
    return {f"execution.{key}": value for key, value in given.items()}
