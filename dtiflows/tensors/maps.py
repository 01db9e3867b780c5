"""Scalar and colour maps of tensors (..., 6). Every map is zero in the background."""

from __future__ import annotations

from collections.abc import Callable

import numpy as np

from dtiflows.tensors.algebra import deviator, eigensystem, norm, trace


def _ratio(top: np.ndarray, bottom: np.ndarray) -> np.ndarray:
    return top / np.where(bottom > 0, bottom, np.inf)


def mean_diffusivity(tensors: np.ndarray) -> np.ndarray:
    return trace(tensors) / 3


def axial_diffusivity(tensors: np.ndarray) -> np.ndarray:
    return eigensystem(tensors)[0][..., 0]


def radial_diffusivity(tensors: np.ndarray) -> np.ndarray:
    return eigensystem(tensors)[0][..., 1:].mean(axis=-1)


def fractional_anisotropy(tensors: np.ndarray) -> np.ndarray:
    """√(3/2) ‖D − MD I‖ / ‖D‖."""
    return 1.5**0.5 * _ratio(norm(deviator(tensors)), norm(tensors))


def relative_anisotropy(tensors: np.ndarray) -> np.ndarray:
    """The eigenvalues' standard deviation over their mean."""
    return 3**0.5 * _ratio(norm(deviator(tensors)), trace(tensors))


def skewness(tensors: np.ndarray) -> np.ndarray:
    """The cube root of the eigenvalues' third central moment, over their mean.

    Positive for a cigar and negative for a pancake. It is free of size, and fades with the anisotropy, where
    the standardised skewness would be pure noise.
    """
    xx, xy, yy, xz, yz, zz = np.moveaxis(
        _ratio(deviator(tensors), mean_diffusivity(tensors)[..., None]), -1, 0
    )
    return np.cbrt(xx * (yy * zz - yz * yz) - xy * (xy * zz - yz * xz) + xz * (xy * yz - yy * xz))


def westin(tensors: np.ndarray) -> np.ndarray:
    """The linear, planar and spherical measures (..., 3): λ₁ − λ₂, λ₂ − λ₃ and λ₃, each over λ₁."""
    values = eigensystem(tensors)[0]
    return _ratio(-np.diff(values, axis=-1, append=np.float32(0)), values[..., :1])


def principal_direction(tensors: np.ndarray) -> np.ndarray:
    """The unit eigenvector (..., 3) of the largest eigenvalue. Its sign means nothing."""
    return eigensystem(tensors)[1][..., 0, :] * (trace(tensors) > 0)[..., None]


def colour_fa(tensors: np.ndarray) -> np.ndarray:
    """FA as brightness (..., 3): red for left–right, green for front–back, blue for up–down."""
    return np.abs(principal_direction(tensors)) * fractional_anisotropy(tensors)[..., None]


MAPS: dict[str, Callable[[np.ndarray], np.ndarray]] = {
    "fa": fractional_anisotropy,
    "md": mean_diffusivity,
    "ad": axial_diffusivity,
    "rd": radial_diffusivity,
    "v1": principal_direction,
    "colour_fa": colour_fa,
    "trace": trace,
    "ra": relative_anisotropy,
    "skewness": skewness,
    "linear": lambda tensors: westin(tensors)[..., 0],
    "planar": lambda tensors: westin(tensors)[..., 1],
    "spherical": lambda tensors: westin(tensors)[..., 2],
}
SCALAR_MAPS = ("fa", "md", "ad", "rd")  # Those that go into tables and stacks.
SAVED_MAPS = (*SCALAR_MAPS, "v1", "colour_fa")  # Those that are written beside tensors.
