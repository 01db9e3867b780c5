"""What other tools leave in tensor images, and later steps cannot use. Tensors here are planes (6, N)."""

from __future__ import annotations

import logging

import numpy as np

from dtiflows.io.header import Header
from dtiflows.tensors import algebra

log = logging.getLogger(__name__)

# Far above free water at body temperature, which has 0.003.
_LARGEST_DIFFUSIVITY = 1.0  # mm²/s


def positive_definite(planes: np.ndarray) -> np.ndarray:
    """Sylvester's criterion: the three leading minors are positive."""
    xx, xy, yy, xz, yz, zz = planes
    minor = xx * yy - xy * xy
    return (xx > 0) & (minor > 0) & (minor * zz + xz * (2 * xy * yz - yy * xz) - xx * yz * yz > 0)


def repaired(planes: np.ndarray, filled: np.ndarray, header: Header) -> np.ndarray:
    """The tensors of the voxels `filled` (Z, Y, X), each now positive definite or zero. Works in place."""
    with np.errstate(all="ignore"):
        possible = (np.abs(planes).max(axis=0) < _LARGEST_DIFFUSIVITY) & (algebra.trace(planes.T) > 0)
        sound = possible & positive_definite(planes)
    if not possible.all():
        planes[:, ~possible] = 0
        log.info(
            "%s: %d voxels with a negative trace or an impossible size are masked out",
            header.path, (~possible).sum(),
        )  # fmt: skip
    suspects = np.flatnonzero(possible & ~sound)
    if len(suspects):
        values, vectors = algebra.eigensystem(planes[:, suspects].T)
        clipped = np.maximum(values, algebra.SMALLEST_DIFFUSIVITY)
        planes[:, suspects] = algebra.from_eigensystem(clipped, vectors).T
        log.info("%s: negative eigenvalues are clipped in %d voxels", header.path, len(suspects))
    return planes
