"""An FA map as tensors, so that methods which compare FA alone can take it as their fixed image."""

from __future__ import annotations

import numpy as np

from dtiflows.spatial.grid import Image
from dtiflows.tensors.image import TensorImage

_DIFFUSIVITY = 7e-4
_BRIGHTEST = 0.85  # A usual FA for the brightest thousandth of a brain.


def fa_scale(values: np.ndarray) -> float:
    """The stored value that means an FA of 1: a power of ten if one fits the brightest of `values`."""
    top = float(np.quantile(values, 0.999))
    power = 10.0 ** np.ceil(np.log10(top / 1.25))
    return float(power if top > 0.3 * power or power == 1 else top / _BRIGHTEST)


def tensors_with_fa(fa: Image) -> TensorImage:
    """Tensors of one size and direction, with eigenvalues MD (1 + 2a, 1 − a, 1 − a), a = FA / √(3 − 2 FA²).

    Their FA is the map's, and nothing else about them means anything. Zero is background.
    """
    brain = fa.data > 0
    values = np.minimum(fa.data[brain], 0.99)
    excess = values / np.sqrt(3 - 2 * values**2)
    data = np.zeros((*fa.grid.shape, 6), np.float32)
    data[brain, 0] = _DIFFUSIVITY * (1 + 2 * excess)
    data[brain, 2] = data[brain, 5] = _DIFFUSIVITY * (1 - excess)
    return TensorImage(data, fa.grid)
