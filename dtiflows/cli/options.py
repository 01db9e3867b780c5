"""Options that several commands share, and the settings that they add up to."""

from __future__ import annotations

from collections.abc import Mapping
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

from typer import Option

from dtiflows.methods.table import AFFINE_METHODS, METHODS

if TYPE_CHECKING:
    from dtiflows.settings import Settings

OutFolder = Annotated[Path, Option("-o", "--out", metavar="OUT", help="The folder for the results.")]
Config = Annotated[
    str | None, Option(metavar="FILE.toml", help="A file of settings, or the name of one that is shipped.")
]
Assignments = Annotated[
    list[str] | None, Option("--set", metavar="SECTION.KEY=VALUE", help="Any one setting. May be repeated.")
]
MethodName = Annotated[
    str | None, Option("--method", metavar="NAME", help=f"{', '.join(METHODS)}. The first is the default.")
]
AffineName = Annotated[
    str | None,
    Option("--affine", metavar="NAME", help=f"What starts a deformable method: {', '.join(AFFINE_METHODS)}."),
]
Dof = Annotated[int | None, Option(metavar="6|9|12", help="Rigid, scaled or full affine (the default).")]
Format = Annotated[
    str | None,
    Option(
        "--format",
        metavar="NAME",
        help="The layout of input tensors that cannot tell it: "
        "ants, dipy, dtitk, fsl, bids, mrtrix, tortoise or nrrd.",
    ),
]
Seed = Annotated[int | None, Option(min=0, help="The seed of every random search.")]
Threads = Annotated[
    int | None,
    Option("--omp-nthreads", "--omp_nthreads", min=1, metavar="N", help="Threads in each process."),
]
Cores = Annotated[
    int | None, Option("--nprocs", min=1, metavar="N", help="Cores to use, unless --omp-nthreads says.")
]
NoReport = Annotated[bool, Option("--no-report", help="Skip the pictures.")]


def resolve_settings(
    config: str | None,
    assignments: list[str] | None,
    flags: Mapping[str, Any] | None = None,
    *,
    dof: int | None = None,
    seed: int | None = None,
) -> Settings:
    """The defaults, then `--config`, then `--set`, then the other options.

    `flags` maps "section.key" to an option's value, which is None if the option was not given.
    """
    from dtiflows.io.config import parse_assignment, read_config
    from dtiflows.settings import Settings, section_types

    settings = Settings() if config is None else Settings(read_config(config), source=config)
    given: dict[str, dict[str, Any]] = {}
    for section, key, value in map(parse_assignment, assignments or []):
        given.setdefault(section, {})[key] = value
    settings = settings.updated(given, source="--set")

    given = {}
    for name, value in (flags or {}).items():
        if value is not None:
            section, key = name.split(".")
            given.setdefault(section, {})[key] = value
    if seed is not None:
        for section, kind in section_types().items():
            if "seed" in kind.model_fields:
                given.setdefault(section, {})["seed"] = seed
    settings = settings.updated(given, source="command line")
    if dof is not None:
        settings = settings.updated({settings.registration.stages[0]: {"dof": dof}}, source="--dof")
    return settings
