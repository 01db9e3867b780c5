"""Rotation-invariant maps of a tensor image, as the channels of one image."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from dtiflows.spatial.grid import Image
from dtiflows.tensors import algebra, maps
from dtiflows.tensors.image import TensorImage

_MAPS = {
    "trace": algebra.trace,
    "ra": maps.relative_anisotropy,
    "skewness": maps.skewness,
    "fa": maps.fractional_anisotropy,
    "md": maps.mean_diffusivity,
    "ad": maps.axial_diffusivity,
    "rd": maps.radial_diffusivity,
    "linear": lambda tensors: maps.westin(tensors)[..., 0],
    "planar": lambda tensors: maps.westin(tensors)[..., 1],
    "spherical": lambda tensors: maps.westin(tensors)[..., 2],
}


def tensor_channels(image: TensorImage, names: Sequence[str]) -> Image:
    """The named maps (X, Y, Z, len(names)), each with a root mean square of one in the brain."""

    def channels(tensors: np.ndarray) -> np.ndarray:
        values = np.stack([_MAPS[name](tensors) for name in names])
        size = np.sqrt(np.mean(values**2, axis=1, keepdims=True, dtype=float))
        return (values / np.maximum(size, 1e-6).astype(np.float32)).T

    return image.map(channels)
