"""Tensors from diffusion-weighted signals."""

from __future__ import annotations

import warnings
from dataclasses import dataclass

import numpy as np

from dtiflows.tensors import least_squares
from dtiflows.tensors.algebra import SMALLEST_DIFFUSIVITY, eigensystem, from_eigensystem
from dtiflows.tensors.scheme import Scheme
from dtiflows.tensors.settings import Estimator

_LEAST_SIGNAL = 1e-4  # Of a voxel's largest.
_LEAST_EIGENVALUE = 0.01  # Of the median diffusivity.
_OUTLIER = 3.0  # Standard deviations of the noise.
_FASTEST = 4e-3  # mm²/s: a mean diffusivity well above that of free water.


@dataclass(frozen=True, eq=False)
class Fit:
    """Positive-definite world `tensors` (N, 6), and two marks (N,).

    `clipped`: an eigenvalue was raised to the floor. `fell_back`: NLLS or RESTORE found no sound answer, so
    the tensor is that of weighted least squares.
    """

    tensors: np.ndarray
    clipped: np.ndarray
    fell_back: np.ndarray


def fit_tensors(signal: np.ndarray, scheme: Scheme, method: Estimator = "wls") -> Fit:
    """Fit each row of `signal` (N, volumes). Every row is finite, and has a value above zero."""
    signal, design = np.asarray(signal, dtype=np.float32), scheme.design
    # Values of zero or less have no logarithm. They count as the smallest that the scan records.
    smallest = signal.min(where=signal > 0, initial=np.inf)
    signal = np.maximum(signal, _LEAST_SIGNAL * signal.max(axis=1, keepdims=True))
    linear = least_squares.ordinary if method == "ols" else least_squares.weighted
    solution = linear(design, np.log(np.maximum(signal, smallest)))
    fell_back = np.zeros(len(signal), bool)
    if method in ("nlls", "restore"):
        # Signals and weightings near 1 keep the optimiser's steps and tolerances in proportion.
        scale = np.array([scheme.bvals.max()] * 6 + [1.0])
        level = float(np.median(signal.max(axis=1)))
        problem = (
            design / scale,
            signal.astype(float) / level,
            solution * scale - np.eye(7)[6] * np.log(level),
        )
        with warnings.catch_warnings(), np.errstate(all="ignore"):
            warnings.simplefilter("ignore")  # Voxels that fail are counted here instead.
            found = _nonlinear(*problem) if method == "nlls" else _restore(*problem, _FASTEST * scale[0])
        refined = found / scale
        fell_back = ~np.isfinite(refined).all(axis=1)
        solution = np.where(fell_back[:, None], solution, refined)
    return Fit(*_positive_definite(solution[:, :6].astype(np.float32)), fell_back)


def _positive_definite(tensors: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Raise eigenvalues to a floor that follows the tissue, so that no logarithm is an extreme outlier."""
    values, vectors = eigensystem(tensors)
    typical = float(np.median(values.mean(axis=1)))
    # The last term keeps the smallest eigenvalue clear of the rounding error of the largest.
    floor = np.maximum(max(_LEAST_EIGENVALUE * typical, SMALLEST_DIFFUSIVITY), 1e-5 * values[:, :1])
    clipped = values[:, 2] < floor[:, 0]
    tensors[clipped] = from_eigensystem(np.maximum(values, floor)[clipped], vectors[clipped])
    return tensors, clipped


def _nonlinear(design: np.ndarray, signal: np.ndarray, start: np.ndarray) -> np.ndarray:
    """Least squares on the signal itself; NaN where it fails."""
    from dipy.reconst.dti import nlls_fit_tensor

    solution, _ = nlls_fit_tensor(
        design, signal, init_params=start, return_lower_triangular=True, fail_is_nan=True
    )
    return solution


def _restore(design: np.ndarray, signal: np.ndarray, start: np.ndarray, fastest: float) -> np.ndarray:
    """RESTORE (Chang et al. 2005); NaN where too few volumes agree with its answer.

    Any seven volumes fit some tensor exactly, so agreement counts only among the others: half of them must.
    """
    from dipy.reconst.dti import restore_fit_tensor

    volumes, spare = len(design), len(design) - 7
    if spare == 0:
        return np.full(start.shape, np.nan)
    residuals = signal - np.exp(start @ design.T)
    noise = max(1.4826 * np.sqrt(volumes / spare) * float(np.median(np.abs(residuals))), 1e-4)
    # DIPY's last column is −1, and its last parameter −log S₀.
    (found, s0), _ = restore_fit_tensor(
        design * [1, 1, 1, 1, 1, 1, -1], signal, sigma=noise, return_S0_hat=True, fail_is_nan=True
    )
    tensors = from_eigensystem(found[:, :3], found[:, 3:].reshape(-1, 3, 3).swapaxes(1, 2))
    solution = np.column_stack([tensors, np.log(s0)])
    agree = np.abs(signal - np.exp(solution @ design.T)) <= _OUTLIER * noise
    # Where most volumes have lost their signal, it is the sound ones that look like outliers.
    misled = ~agree.all(axis=1) & (found[:, :3].mean(axis=1) > fastest)
    solution[misled | (agree.sum(axis=1) < 7 + spare / 2)] = np.nan
    return solution
