"""`dtiflows atlas`."""

from __future__ import annotations

from pathlib import Path
from typing import Annotated

from typer import Argument

from dtiflows.cli import execution_options, options, study_options


def atlas(
    tensors: Annotated[
        list[Path],
        Argument(
            metavar="TENSOR...", help="Tensor images, or one table with the columns subject and tensor."
        ),
    ],
    out: options.OutFolder,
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
    """Build an unbiased atlas from tensor images.

    Writes atlas.nii.gz and its maps, tables, report.html, and a folder for each subject with its transforms
    and its tensors in the atlas's space. The same command again redoes only what has changed.

    \b
    Example:
      dtiflows atlas tensors/*.nii.gz -o atlas --voxel-size 2
    """
    settings = study_options.study_settings(locals())
    from dtiflows.workflows.pipeline import build_atlas

    build_atlas(tensors, out, settings, work_dir=work_dir, dry_run=dry_run)
