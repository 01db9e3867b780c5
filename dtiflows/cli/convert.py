"""`dtiflows convert`."""

from __future__ import annotations

from pathlib import Path
from typing import Annotated

from typer import Argument, Option

from dtiflows.cli.apply import Fixed, Moving, record_beside


def convert(
    source: Annotated[Path, Argument(metavar="IN", help="A tensor image, a field or an affine.")],
    out: Annotated[Path, Argument(metavar="FILE", help="The result.")],
    to: Annotated[
        str | None,
        Option(
            metavar="NAME",
            help="Tensors: ants, dipy, dtitk, fsl, bids, mrtrix, tortoise or nrrd. Transforms: itk, fsl or "
            "mrtrix. The first is the default, unless FILE is .mif or .nrrd.",
        ),
    ] = None,
    source_format: Annotated[
        str | None, Option("--format", metavar="NAME", help="The same for IN, if the file cannot tell.")
    ] = None,
    fixed: Fixed = None,
    moving: Moving = None,
    no_repair: Annotated[
        bool, Option("--no-repair", help="Keep negative eigenvalues, and a background of noise.")
    ] = False,
) -> None:
    """Convert tensors or a transform between tools.

    Tensors change order, frame and unit, and stay on their grid. FSL's transforms need --fixed and --moving.
    An affine becomes a field on the grid of --fixed if FILE is named like an image.

    \b
    Example:
      dtiflows convert dti_tensor.nii.gz tensor.mif --format fsl --to mrtrix
    """
    from dtiflows.steps.convert import convert_file

    to = convert_file(
        source, out, to, source_format=source_format, fixed=fixed, moving=moving, repair=not no_repair
    )
    flags = {"to": to, "format": source_format, "fixed": fixed, "moving": moving, "no-repair": no_repair}
    record_beside(out, ["convert", str(source), str(out)], flags, [source, fixed, moving])
