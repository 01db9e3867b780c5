"""Slices along the world's axes, so that left is on the left however an image is stored or tilted."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from dtiflows.spatial.affines import apply_affine
from dtiflows.spatial.grid import Image
from dtiflows.spatial.sampling import sample

# The letters at the low and the high end of each world axis.
_ENDS = ("LR", "PA", "IS")
_MOST_SAMPLES, _MARGIN = 256, 0.08


@dataclass(frozen=True)
class Plane:
    """A view in which the world axis `across` grows to the right, and the axis `up` to the top."""

    name: str
    across: int
    up: int

    @property
    def labels(self) -> dict[str, str]:
        """The anatomical direction at each edge of the picture."""
        return dict(zip(("left", "right", "bottom", "top"), _ENDS[self.across] + _ENDS[self.up], strict=True))


AXIAL, CORONAL, SAGITTAL = PLANES = (Plane("axial", 0, 1), Plane("coronal", 0, 2), Plane("sagittal", 1, 2))


@dataclass(frozen=True, eq=False)
class Frame:
    """A cube of edge `side` about `centre`, cut by three planes through the point `cross`.

    A slice has `samples` pixels each way. In an image that is not tilted, they fall on the voxels' centres.
    """

    centre: np.ndarray
    cross: np.ndarray
    side: float
    samples: int

    @classmethod
    def around(cls, mask: Image) -> Frame:
        """The frame that holds a brain, with room for the labels around it."""
        grid = mask.grid
        points = grid.points(mask.data) if mask.data.any() else grid.corners()
        low, high = points.min(axis=0), points.max(axis=0)
        side = (float((high - low).max()) + grid.voxel_size) * (1 + 2 * _MARGIN)
        step = max(float(grid.spacing.min()), side / _MOST_SAMPLES)
        samples = 2 * int(np.ceil(side / step / 2)) + 1
        voxels = apply_affine(grid.to_voxels, np.stack([(low + high) / 2, points.mean(axis=0)]))
        centre, cross = apply_affine(grid.affine, voxels.round())
        return cls(centre, cross, samples * step, samples)

    def points(self, plane: Plane, samples: int | None = None) -> np.ndarray:
        """The world position of each pixel (rows, columns, 3), top row first."""
        samples = samples or self.samples
        offsets = ((np.arange(samples) + 0.5) / samples - 0.5) * self.side
        points = np.tile(self.cross, (samples, samples, 1))
        points[..., plane.across] = self.centre[plane.across] + offsets
        points[..., plane.up] = self.centre[plane.up] - offsets[:, None]
        return points

    def cut(self, image: Image, samples: int | None = None) -> np.ndarray:
        """The image in the three `PLANES`: (3, rows, columns, ...)."""
        return sample(image, np.stack([self.points(plane, samples) for plane in PLANES]))
