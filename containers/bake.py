"""Compile the kernels while the image is built, by taking small phantoms through every command and method."""

import sys
import tempfile
from pathlib import Path

from dtiflows.cli.app import execute
from dtiflows.methods.table import METHODS
from dtiflows.steps.demo_data import write_phantom_cohort


def run(*arguments: object) -> None:
    if execute([str(argument) for argument in arguments]):
        sys.exit(f"Failed: dtiflows {' '.join(map(str, arguments))}")


with tempfile.TemporaryDirectory() as name:
    folder = Path(name)
    run("demo", folder / "demo", "--plugin", "linear")
    cohort = write_phantom_cohort(folder / "scans", subjects=1, voxel_size=5.0)
    run("fit", *cohort.scans.values(), "-o", folder / "fit")
    moving, pair = folder / "fit/tensor.nii.gz", folder / "pair"
    for method in METHODS:
        anchors = ["--anchor-fa", cohort.fa, "--anchor-labels", cohort.labels] * (method == "connectivity")
        run("register", cohort.tensors, moving, "-o", pair, "--method", method, *anchors)
    run("register", cohort.fa, moving, "-o", pair)
    for image in (moving, cohort.fa, cohort.labels):
        run("apply", image, "-t", pair / "warp.nii.gz", "-o", folder / "moved.nii.gz")
    run("evaluate", cohort.tensors, pair / "tensor.nii.gz")
