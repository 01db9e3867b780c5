"""The frames in which other tools give directions and points, as matrices that take them to world RAS."""

from __future__ import annotations

from typing import Literal

import numpy as np

from dtiflows.spatial.affines import polar
from dtiflows.spatial.grid import Grid

Frame = Literal["world", "voxel", "bvec"]

# Between ITK's left-posterior-superior world and ours, either way.
LPS = np.diag([-1.0, -1.0, 1.0, 1.0])


def frame_to_world(frame: Frame, grid: Grid) -> np.ndarray:
    """The orthogonal 3×3 matrix that takes directions in `frame` to the world.

    The voxel frame has the grid's axes, or the nearest perpendicular ones. The bvec frame of FSL and BIDS
    is the same, with the first axis reversed where that makes it left-handed.
    """
    if frame == "world":
        return np.eye(3)
    axes = polar(grid.affine[:3, :3] / grid.spacing)[0]
    return axes * [-1, 1, 1] if frame == "bvec" and np.linalg.det(axes) > 0 else axes


def fsl_to_world(grid: Grid) -> np.ndarray:
    """The 4×4 matrix from FSL's coordinates: index × voxel size, with x reversed on a right-handed grid."""
    from_voxels = np.diag([*grid.spacing, 1.0])
    if np.linalg.det(grid.affine) > 0:
        from_voxels[0] = -grid.spacing[0], 0, 0, (grid.shape[0] - 1) * grid.spacing[0]
    return grid.affine @ np.linalg.inv(from_voxels)
