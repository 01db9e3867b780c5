"""`dtiflows register`."""

from __future__ import annotations

from pathlib import Path
from typing import Annotated

from typer import Argument, Option

from dtiflows.cli import options, study_options


def register(
    fixed: Annotated[Path, Argument(metavar="FIXED", help="The tensor image or FA map that stays.")],
    moving: Annotated[Path, Argument(metavar="MOVING", help="The tensor image that is moved onto it.")],
    out: options.OutFolder,
    method: options.MethodName = None,
    affine: options.AffineName = None,
    dof: options.Dof = None,
    init: Annotated[
        Path | None, Option(metavar="AFFINE", help="Start from this ITK affine or FLIRT matrix.")
    ] = None,
    transform_format: Annotated[
        str | None, Option(metavar="itk|fsl", help="Whose affine that is, if the file cannot tell.")
    ] = None,
    fixed_channel: Annotated[
        list[Path] | None,
        Option(metavar="FILE", help="A further image of the fixed head, such as a T1. May be repeated."),
    ] = None,
    moving_channel: Annotated[
        list[Path] | None,
        Option(metavar="FILE", help="The same image of the moving head, in the same order."),
    ] = None,
    anchor_fa: study_options.AnchorFa = None,
    anchor_labels: study_options.AnchorLabels = None,
    inspect: Annotated[
        bool, Option("--inspect", help="Save the method's intermediate results in OUT/inspect.")
    ] = False,
    layout: options.Format = None,
    config: options.Config = None,
    assignments: options.Assignments = None,
    seed: options.Seed = None,
    threads: options.Threads = None,
    nprocs: options.Cores = None,
    no_report: options.NoReport = False,
) -> None:
    """Register one tensor image to another.

    Writes warp.nii.gz (the whole map, as an ITK field), inverse_warp.nii.gz, affine.txt, tensor.nii.gz,
    metrics.json and report.html.

    \b
    Example:
      dtiflows register first/tensor.nii.gz second/tensor.nii.gz -o second-to-first
    """
    from dtiflows.io.provenance import record_run
    from dtiflows.steps.register import register_files
    from dtiflows.steps.sources import Source
    from dtiflows.threads import set_threads

    flags = {
        "registration.method": method,
        "registration.affine": affine,
        "study.format": layout,
        "study.anchor_fa": anchor_fa,
        "study.anchor_labels": anchor_labels,
        "study.report": False if no_report else None,
        "execution.omp_nthreads": threads or nprocs,
    }
    settings = options.resolve_settings(config, assignments, flags, dof=dof, seed=seed)
    study_options.warn_of_unused(settings, affine)
    set_threads(settings.execution.omp_nthreads)
    target = Source.fixed(fixed, settings.study.format, fixed_channel or (), settings.study.anchors)
    subject = Source(moving, settings.study.format, tuple(moving_channel or ()))
    register_files(target, subject, out, settings, init=init, init_format=transform_format, inspect=inspect)
    used = settings.resolved(["registration", *settings.registration.stages, "study"])
    record_run(out, "register", used, [*target.files, *subject.files, *([init] if init else [])])
