"""`dtiflows run`."""

from __future__ import annotations

from enum import StrEnum
from pathlib import Path
from typing import Annotated

from typer import Argument, Option

from dtiflows.cli import execution_options, options, study_options
from dtiflows.errors import InputError


class Level(StrEnum):
    participant = "participant"
    group = "group"


def run(
    bids: Annotated[Path, Argument(metavar="BIDS", help="A raw BIDS dataset, or QSIPrep's derivatives.")],
    out: Annotated[Path, Argument(metavar="OUT", help="The folder for the derivatives.")],
    level: Annotated[
        Level,
        Argument(metavar="LEVEL", help="participant: each subject's own work. group: that, then the atlas."),
    ],
    # BIDS Apps take several labels after one option.
    more_labels: Annotated[list[str] | None, Argument(metavar="LABEL", hidden=True)] = None,
    participants: Annotated[
        list[str] | None,
        Option(
            "--participant-label", "--participant_label", metavar="LABEL...", help="Take only these subjects."
        ),
    ] = None,
    method: options.MethodName = None,
    affine: options.AffineName = None,
    dof: options.Dof = None,
    voxel_size: study_options.VoxelSize = None,
    template: study_options.Template = None,
    labels: study_options.Labels = None,
    label_names: study_options.LabelNames = None,
    channels: study_options.Channels = None,
    anchor_fa: study_options.AnchorFa = None,
    anchor_labels: study_options.AnchorLabels = None,
    exclude: study_options.Exclude = None,
    skip_failed: study_options.SkipFailed = False,
    dry_run: study_options.DryRun = False,
    layout: options.Format = None,
    config: options.Config = None,
    assignments: options.Assignments = None,
    seed: options.Seed = None,
    plugin: execution_options.Plugin = None,
    nprocs: execution_options.Nprocs = None,
    threads: options.Threads = None,
    mem: execution_options.Memory = None,
    work_dir: execution_options.WorkDir = None,
    no_report: options.NoReport = False,
) -> None:
    """Take a BIDS study from scans to an atlas.

    The participant level fits tensors, and with --template normalises them. The group level does whatever of
    that is missing, then builds the atlas, tables and report. The same command again redoes only what has
    changed.

    \b
    Example:
      dtiflows run study/ study/derivatives/dtiflows group
    """
    if more_labels and not participants:
        raise InputError(f"Unexpected argument '{more_labels[0]}'. Name subjects with --participant-label.")
    chosen = " ".join([*(participants or ()), *(more_labels or ())]).replace(",", " ").split()
    if participants and not chosen:
        raise InputError("--participant-label is empty.")
    settings = study_options.study_settings(locals(), participants=chosen)
    from dtiflows.workflows.pipeline import run_bids

    run_bids(bids, out, level.value, settings, work_dir=work_dir, dry_run=dry_run)
