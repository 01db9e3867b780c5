"""The options that fill the `study` section of the settings."""

from __future__ import annotations

import logging
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

from typer import Option

from dtiflows.cli.execution_options import execution_flags
from dtiflows.cli.options import resolve_settings

if TYPE_CHECKING:
    from dtiflows.settings import Settings

log = logging.getLogger(__name__)

AnchorFa = Annotated[
    Path | None, Option(metavar="FILE", help="For connectivity: the FA template of the anchor regions.")
]
AnchorLabels = Annotated[
    Path | None,
    Option(metavar="FILE", help="For connectivity: the anchor regions, in that template's space."),
]
VoxelSize = Annotated[
    float | None, Option(metavar="MM", help="The atlas's voxels. The default follows the inputs.")
]
Template = Annotated[
    Path | None,
    Option(metavar="FILE", help="Normalise to this tensor image or FA map, in place of building an atlas."),
]
Labels = Annotated[
    Path | None, Option(metavar="FILE", help="Regions in the atlas's or template's space, for a table.")
]
LabelNames = Annotated[Path | None, Option(metavar="TABLE", help="The numbers and names of those regions.")]
Channels = Annotated[
    list[Path] | None,
    Option(
        "--channel",
        metavar="PATTERN",
        help="A further image of each subject, as in 't1/{subject}.nii.gz'. May be repeated.",
    ),
]
Exclude = Annotated[list[str] | None, Option(metavar="NAME", help="Leave this subject out. May be repeated.")]
SkipFailed = Annotated[bool, Option("--skip-failed", help="Build the atlas without the subjects that fail.")]
DryRun = Annotated[
    bool, Option("--dry-run", help="Check the inputs and list the steps, what is cached and the disk needed.")
]

_FILES = ("template", "labels", "label_names", "channels", "anchor_fa", "anchor_labels")


def study_settings(given: Mapping[str, Any], participants: Sequence[str] = ()) -> Settings:
    """The settings from the options of `atlas` and `run`, which `given` holds by their parameters' names."""
    flags = {
        "registration.method": given["method"],
        "registration.affine": given["affine"],
        "atlas.voxel_size": given["voxel_size"],
        "study.format": given["layout"],
        "study.participants": participants or None,
        "study.report": False if given["no_report"] else None,
        **{f"study.{key}": given[key] or None for key in (*_FILES, "exclude", "skip_failed")},
        **execution_flags(given["plugin"], given["nprocs"], given["threads"], given["mem"]),
    }
    settings = resolve_settings(
        given["config"], given["assignments"], flags, dof=given["dof"], seed=given["seed"]
    )
    warn_of_unused(settings, given["affine"])
    return settings


def warn_of_unused(settings: Settings, affine: str | None) -> None:
    """Name the options that mean nothing to the chosen method. `affine` is the value of --affine."""
    method = settings.registration.method
    if affine and affine not in settings.registration.stages:
        log.warning("--affine is ignored: it starts a deformable method, and %s is affine itself.", method)
    if settings.study.anchors and method != "connectivity":
        log.warning("The anchors are ignored: they are for --method connectivity, not %s.", method)
