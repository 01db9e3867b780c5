"""Multivariate mutual information under a Gaussian model (Rohde et al. 2003, eq. 2).

`covariance` (..., C, C) is the joint covariance of the fixed channels t, of which there are `split`, and then
the moving channels s.
"""

from __future__ import annotations

import numpy as np

# As if each channel held a little independent noise, so that equal or empty channels leave Σ regular.
_RIDGE, _FLOOR = 1e-4, 1e-10


def _guarded(covariance: np.ndarray) -> np.ndarray:
    return covariance + np.eye(covariance.shape[-1]) * (_RIDGE * covariance + _FLOOR)


def mutual_information(covariance: np.ndarray, split: int) -> np.ndarray:
    """I = ½ log(|Σt| |Σs| / |Σ|), in nats."""
    joint = _guarded(covariance)
    parts = joint[..., :split, :split], joint[..., split:, split:], joint
    fixed, moving, both = (np.linalg.slogdet(part)[1] for part in parts)
    return (fixed + moving - both) / 2


def sensitivity(covariance: np.ndarray, split: int) -> tuple[np.ndarray, np.ndarray]:
    """How I answers a change in the moving channels: the matrices G (..., Cs, C) and Q (..., Cs, Cs).

    For centred samples z = (t, s), dI = mean(dsᵀ G z), with G = (0, Σs⁻¹) − (Σ⁻¹)s. The Gauss-Newton
    curvature is −mean(dsᵀ Q ds), with Q = (Σ⁻¹)ss − Σs⁻¹, which is positive semi-definite.
    """
    joint = _guarded(covariance)
    gradient = -np.linalg.inv(joint)[..., split:, :]
    gradient[..., split:] += np.linalg.inv(joint[..., split:, split:])
    curvature = -gradient[..., split:]
    gradient[..., split:] *= 1 + _RIDGE * np.eye(curvature.shape[-1])
    return gradient, curvature
