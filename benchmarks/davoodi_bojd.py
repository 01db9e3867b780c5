"""Davoodi-Bojd and Soltanian-Zadeh's claim: the LS-SVM leaves no seams at the borders of the blocks.

The jump across a border is the step in displacement between the voxels on either side of it, less the mean of
the steps before and after. It is zero for any quadratic field.
"""

from __future__ import annotations

import argparse
import resource
import sys
from pathlib import Path

import numpy as np
from matplotlib.figure import Figure
from PIL import Image as Picture

from benchmarks.cases import Case, add_case_arguments, errors, known_cases, print_table
from dtiflows.methods.lssvm.lattice import Lattice
from dtiflows.methods.lssvm.method import Fit, fit
from dtiflows.methods.lssvm.settings import Settings
from dtiflows.methods.registration import run_method
from dtiflows.methods.table import METHODS
from dtiflows.spatial.affines import apply_affine
from dtiflows.spatial.grid import Image
from dtiflows.spatial.sampling import sample
from dtiflows.spatial.transform import Transform

SCHEMES = {
    "16×16×5, one pass": Settings(blocks=(16, 16, 5), levels=1, passes=1, generations=10, iterations=20),
    "16×16×5, coarse to fine": Settings(blocks=(16, 16, 5)),
    "default": Settings(),
}


def border_jump(case: Case, transform: Transform, lattice: Lattice) -> float:
    """The mean jump in mm, over the borders in the brain."""
    positions = transform.positions(lattice.grid).data
    brain = sample(Image(case.fixed.mask, case.fixed.grid), lattice.grid.points()) > 0.5
    jumps = []
    for axis, count in enumerate(lattice.grid.shape):
        borders = 1 + np.flatnonzero(np.diff(lattice.blocks_along(axis, np.arange(1, count - 1))))
        jump = np.linalg.norm(np.diff(positions, 3, axis).take(borders - 1, axis), axis=-1) / 2
        jumps.append(jump[brain.take(borders, axis)])
    return float(np.concatenate(jumps).mean())


def plot(found: Fit, path: Path) -> None:
    """Every other voxel line of the middle slice under both fields, without the affine."""
    grid = found.pieces.lattice.grid
    points = grid.points()[:, :, grid.shape[2] // 2]
    figure = Figure(figsize=(8, 4.8), layout="constrained")
    fields = {"Piecewise affine": found.piecewise(), "LS-SVM": found.transform}
    panels = figure.subplots(1, 2, sharex=True, sharey=True)
    for axes, (title, transform) in zip(panels, fields.items(), strict=True):
        moved = apply_affine(grid.to_voxels, Transform(np.eye(4), transform.field)(points))
        x, y, _ = np.moveaxis(moved * grid.spacing, -1, 0)
        axes.plot(x[:, ::2], y[:, ::2], x[::2].T, y[::2].T, color="black", linewidth=0.6)
        axes.set(title=title, aspect="equal")
        axes.set_axis_off()
    figure.savefig(path, dpi=90)
    Picture.open(path).convert("L").quantize(8).save(path, optimize=True)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    add_case_arguments(parser)
    parser.add_argument("--picture", type=Path, help="where to save both grids of the first case")
    options = parser.parse_args()
    cases, affine = known_cases(options, "warp"), METHODS["tensor-affine"]
    starts = [run_method(affine.name, case.fixed, case.moving, None, affine.settings()) for case in cases]
    rows = []
    for scheme, settings in SCHEMES.items():
        scores: dict[str, list[dict[str, float]]] = {"piecewise": [], "LS-SVM": []}
        for case, start in zip(cases, starts, strict=True):
            found = fit(case.fixed, case.moving, start, settings)
            for own, transform in zip(scores.values(), (found.piecewise(), found.transform), strict=True):
                own.append(
                    {"jump_mm": border_jump(case, transform, found.pieces.lattice)} | errors(case, transform)
                )
            if options.picture and not rows and case is cases[0]:
                plot(found, options.picture)
        for field, own in scores.items():
            means = {key: float(np.mean([row[key] for row in own])) for key in own[0]}
            rows.append({"blocks": scheme, "field": field, **means})
    print_table(rows)
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / (2**20 if sys.platform == "darwin" else 2**10)
    print(f"\nPeak memory of this whole script: {peak:.0f} MB")


if __name__ == "__main__":
    main()
