"""Tensors on one slice, drawn as lit ellipsoids."""

from __future__ import annotations

import numpy as np

from dtiflows.reports.slices import Frame, Plane
from dtiflows.spatial.grid import bounding_box
from dtiflows.spatial.sampling import sample
from dtiflows.tensors.algebra import eigensystem, trace
from dtiflows.tensors.image import TensorImage
from dtiflows.tensors.maps import fractional_anisotropy

_MOST_GLYPHS, _PIXELS = 61, 20
_LIGHT = np.array([-0.35, 0.45, 0.82], np.float32)
_THINNEST = 0.2


def glyph_slice(image: TensorImage, frame: Frame, plane: Plane) -> np.ndarray:
    """Colours (rows, columns, 3) of the brain's box in one plane, with an ellipsoid for each tensor."""
    tensors = sample(image, frame.points(plane, min(frame.samples, _MOST_GLYPHS)), "nearest")
    if (inside := trace(tensors) > 0).any():
        box = bounding_box(inside[..., None], 2)[:2]
        tensors, inside = tensors[box], inside[box]
    tiles = np.zeros((*inside.shape, _PIXELS, _PIXELS, 3), np.float32)
    tiles[inside] = _ellipsoids(tensors[inside], plane)
    return tiles.swapaxes(1, 2).reshape(len(tiles) * _PIXELS, -1, 3)


def _ellipsoids(tensors: np.ndarray, plane: Plane) -> np.ndarray:
    """One tile (N, pixels, pixels, 3) for each tensor: the near side of pᵀ Q p = 1, seen along its depth.

    The semi-axes follow the eigenvalues. Size and colour grow with FA, so that tracts stand out.
    """
    values, vectors = eigensystem(tensors)
    strength = np.clip(fractional_anisotropy(tensors) / 0.6, 0, 1)[:, None]
    radii = np.maximum(values / values[:, :1], _THINNEST) * (0.5 + 0.5 * strength)
    axes = vectors[..., [plane.across, plane.up, 3 - plane.across - plane.up]] / radii[..., None]
    form = axes.swapaxes(1, 2) @ axes

    steps = (np.arange(_PIXELS, dtype=np.float32) + 0.5) * (2 / _PIXELS) - 1
    x, y = steps, -steps[:, None]
    (xx, xy, xz), (_, yy, yz), (_, _, zz) = np.moveaxis(form, 0, -1)[..., None, None]
    slope = xz * x + yz * y
    # 1 on the line of sight through the centre, and 0 on the outline.
    room = 1 - (xx * x * x + 2 * xy * x * y + yy * y * y) + slope * slope / zz
    z = np.sqrt(np.maximum(room, 0) / zz) - slope / zz
    normal = np.stack([xx * x + xy * y + xz * z, xy * x + yy * y + yz * z, slope + zz * z], axis=-1)
    facing = normal @ _LIGHT / np.linalg.norm(normal, axis=-1)
    light = (0.4 + 0.7 * np.maximum(facing, 0)) * np.clip(4 * room + 0.5, 0, 1)

    colour = strength * (0.12 + 0.88 * np.abs(vectors[:, 0])) + (1 - strength) * 0.36
    return light[..., None] * colour[:, None, None]
