"""A least-squares support vector machine through points on a lattice (eqs. 5 to 8 and 11 of the paper).

On a lattice the Gaussian kernel matrix is the Kronecker product of one small matrix for each axis. Their
eigenvectors diagonalise Ω, so nothing of the size of Ω is ever formed. Coordinates are mm along the lattice's
axes, and values are channels first: (3, X, Y, Z).
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from dtiflows.spatial.filters import separable

_MOST_LEFT_OUT = 400


def _gaussians(points: np.ndarray, centres: np.ndarray, sigma: float) -> np.ndarray:
    """exp(−(x − xᵢ)²/σ²), with its far tail set to zero, since denormal numbers are slow."""
    exponent = ((points[:, None] - centres) / sigma) ** 2
    return np.where(exponent < 25, np.exp(-exponent), 0)


@dataclass(frozen=True, eq=False)
class Machine:
    """f(x) = Σ aᵢ exp(−‖x − xᵢ‖²/σ²) + b, with the xᵢ on the lattice that `axes` span."""

    axes: Sequence[np.ndarray]
    sigma: float
    coefficients: np.ndarray
    bias: np.ndarray

    def values(self, axes: Sequence[np.ndarray]) -> np.ndarray:
        """f on another lattice (eq. 5): float32, (3, X, Y, Z)."""
        values = separable(self.coefficients.astype(np.float32), self._factors(axes))
        values += self.bias[:, None, None, None].astype(np.float32)
        return values

    def derivative(self, axes: Sequence[np.ndarray], along: int) -> np.ndarray:
        """One column of f's Jacobian on another lattice (eq. 11): float32, (3, X, Y, Z)."""
        factors = self._factors(axes)
        factors[along] *= -2 / self.sigma**2 * (axes[along][:, None] - self.axes[along])
        return separable(self.coefficients.astype(np.float32), factors)

    def _factors(self, axes: Sequence[np.ndarray]) -> list[np.ndarray]:
        return [_gaussians(x, centres, self.sigma) for x, centres in zip(axes, self.axes, strict=True)]


@dataclass(frozen=True, eq=False)
class Kernel:
    """The kernel matrix of width `sigma` on the lattice that `axes` span."""

    axes: Sequence[np.ndarray]
    sigma: float

    @cached_property
    def _spectrum(self) -> tuple[np.ndarray, list[np.ndarray]]:
        pairs = [np.linalg.eigh(_gaussians(x, x, self.sigma)) for x in self.axes]
        return np.einsum("i,j,k->ijk", *(np.maximum(p[0], 0) for p in pairs)), [p[1] for p in pairs]

    def fit(self, targets: np.ndarray, gamma: float) -> Machine:
        """The machine through `targets` (3, X, Y, Z): eqs. 6 and 7."""
        return self._solve(targets, gamma)[0]

    def left_out(self, targets: np.ndarray, gamma: float, blocks: np.ndarray) -> np.ndarray:
        """For `blocks` (N, 3): how far a machine fitted without a block's points misses them, (N, 8, 3).

        No refit is needed: the misses are C⁻¹ a, where C is the block's part of the inverse of the whole
        system, Ω⁻¹ − Ω⁻¹1 1ᵀΩ⁻¹ / 1ᵀΩ⁻¹1, and a are its coefficients.
        """
        machine, ones = self._solve(targets, gamma)
        values, vectors = self._spectrum
        halves = [v.reshape(-1, 2, len(v)) for v in vectors]
        products = [(h[:, :, None] * h[:, None]).reshape(-1, h.shape[2]) for h in halves]
        inverse = separable(1 / (values + 1 / gamma)[None], products)
        i, j, k = blocks.T
        nx, ny, nz = (len(h) for h in halves)
        inverse = inverse.reshape(nx, 2, 2, ny, 2, 2, nz, 2, 2)[i, :, :, j, :, :, k]
        inverse = inverse.transpose(0, 1, 3, 5, 2, 4, 6).reshape(-1, 8, 8)
        own = np.concatenate([machine.coefficients, ones[None]]).reshape(4, nx, 2, ny, 2, nz, 2)
        own = own[:, i, :, j, :, k].reshape(-1, 4, 8)
        inverse -= own[:, 3, :, None] * own[:, 3, None] / ones.sum()
        return np.linalg.solve(inverse, own[:, :3].swapaxes(1, 2))

    def _solve(self, targets: np.ndarray, gamma: float) -> tuple[Machine, np.ndarray]:
        """The machine, and Ω⁻¹1."""
        values, vectors = self._spectrum
        sides = np.concatenate([targets, np.ones((1, *targets.shape[1:]))])
        solved = separable(separable(sides, [v.T for v in vectors]) / (values + 1 / gamma), vectors)
        bias = solved[:3].sum(axis=(1, 2, 3)) / solved[3].sum()
        coefficients = solved[:3] - bias[:, None, None, None] * solved[3]
        return Machine(self.axes, self.sigma, coefficients, bias), solved[3]


def cross_validated(
    axes: Sequence[np.ndarray], targets: np.ndarray, trusted: np.ndarray, sigmas: Sequence[float],
    gammas: Sequence[float],
) -> tuple[Kernel, float]:  # fmt: skip
    """The kernel and γ that best predict whole blocks from the others.

    A block's eight points come from one affine and share its error, so leaving out single points would reward
    fitting that error. Only the blocks marked in `trusted` (X/2, Y/2, Z/2) are scored.
    """
    candidates = [(kernel, gamma) for kernel in (Kernel(axes, s) for s in sigmas) for gamma in gammas]
    if len(candidates) == 1 or trusted.size == 1:
        return candidates[len(candidates) // 2]
    blocks = np.argwhere(trusted)
    blocks = blocks[:: -(-len(blocks) // _MOST_LEFT_OUT)]
    return min(candidates, key=lambda pair: (pair[0].left_out(targets, pair[1], blocks) ** 2).sum())
