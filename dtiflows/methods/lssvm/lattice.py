"""A grid cut into equal blocks, with eight control points in each."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from dtiflows.spatial.filters import gaussian
from dtiflows.spatial.grid import Grid


def voxel_axes(grid: Grid) -> list[np.ndarray]:
    """The voxels' coordinates along each of the grid's axes, in mm from its first voxel."""
    return [np.arange(n) * step for n, step in zip(grid.shape, grid.spacing, strict=True)]


@dataclass(frozen=True, eq=False)
class Lattice:
    """`counts` blocks along each axis, `widths` voxels wide, centred on `grid` and covering it."""

    grid: Grid
    counts: np.ndarray
    widths: np.ndarray

    @classmethod
    def of(cls, grid: Grid, edges: np.ndarray) -> Lattice:
        """Blocks with `edges` in mm, but two voxels at least. The grid is padded to whole blocks."""
        widths = np.maximum(edges / grid.spacing, 2)
        return cls(grid, np.ceil(np.array(grid.shape) / widths - 1e-4).astype(int), widths)

    @property
    def edge(self) -> float:
        """The edge of a cube with a block's volume, in mm."""
        return float(np.prod(self.widths * self.grid.spacing)) ** (1 / 3)

    @property
    def _corner(self) -> np.ndarray:
        return (np.array(self.grid.shape) - 1 - self.counts * self.widths) / 2

    @property
    def control_points(self) -> Grid:
        """The corners of each block's central half-size box, which together are a regular grid."""
        to_voxels = np.diag([*self.widths / 2, 1.0])
        to_voxels[:3, 3] = self._corner + self.widths / 4
        return Grid(tuple(2 * self.counts), self.grid.affine @ to_voxels)

    @property
    def axes(self) -> list[np.ndarray]:
        """The control points' coordinates, in the terms of `voxel_axes`."""
        first = (self._corner + self.widths / 4) * self.grid.spacing
        return [start + axis for start, axis in zip(first, voxel_axes(self.control_points), strict=True)]

    def blocks_along(self, axis: int, voxels: np.ndarray) -> np.ndarray:
        """The block, counted along `axis`, that holds each of these voxel indices."""
        blocks = np.floor((voxels - self._corner[axis]) / self.widths[axis] + 1e-4).astype(int)
        return np.clip(blocks, 0, self.counts[axis] - 1)

    def block_of(self, voxels: np.ndarray) -> np.ndarray:
        """The flat index of the block that holds each of `voxels` (..., 3)."""
        along = [self.blocks_along(axis, voxels[..., axis]) for axis in range(3)]
        return np.ravel_multi_index(along, tuple(self.counts))

    def at_control_points(self, values: np.ndarray) -> np.ndarray:
        """One row of `values` for each block, repeated for its eight control points."""
        values = values.reshape(*self.counts, *values.shape[1:])
        return values.repeat(2, axis=0).repeat(2, axis=1).repeat(2, axis=2)


def filled_in(motion: np.ndarray, confidence: np.ndarray) -> np.ndarray:
    """The control points' `motion` (X, Y, Z, 3), giving way to the neighbours' as `confidence` falls to zero.

    Far from any confident block the motion fades out.
    """
    confidence = confidence[..., None]
    around = gaussian(motion * confidence, 1.5) / (gaussian(confidence, 1.5) + 0.03)
    return confidence * motion + (1 - confidence) * around
