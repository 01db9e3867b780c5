"""The energy's gradient and Gauss-Newton curvature at each voxel of the midway space."""

from __future__ import annotations

import math

import numpy as np

from dtiflows.jit import inline, threaded
from dtiflows.methods.diffeomorphic.warping import SEEN, SHAPE, half_jacobian, six
from dtiflows.spatial import mat3
from dtiflows.spatial.mat3 import Matrix, Vector
from dtiflows.tensors import voxel

# Local sums: the weight; for FA and for MD the sums of f, m, f², m² and f m; for the shape the last three.
STATISTICS = 14
_ZERO = ((0.0, 0.0, 0.0), (0.0, 0.0, 0.0), (0.0, 0.0, 0.0))


@threaded
def products(start: int, stop: int, fixed: np.ndarray, moving: np.ndarray, out: np.ndarray) -> None:
    """The terms of the local sums, for rows (N, 8) of both images."""
    for n in range(start, stop):
        w = fixed[n, SEEN] * moving[n, SEEN]
        out[n, 0] = w
        for c in range(SHAPE):
            f, m, first = fixed[n, c], moving[n, c], 1 + 5 * c
            out[n, first], out[n, first + 1] = w * f, w * m
            out[n, first + 2], out[n, first + 3], out[n, first + 4] = w * f * f, w * m * m, w * f * m
        ff = mm = fm = np.float32(0)
        for c in range(SHAPE, SEEN):
            ff += fixed[n, c] * fixed[n, c]
            mm += moving[n, c] * moving[n, c]
            fm += fixed[n, c] * moving[n, c]
        out[n, 11], out[n, 12], out[n, 13] = w * ff, w * mm, w * fm


@inline
def _outer(a: Vector, b: Vector, factor: float) -> Matrix:
    return mat3.scaled(b, factor * a[0]), mat3.scaled(b, factor * a[1]), mat3.scaled(b, factor * a[2])


@inline
def _add(a: Matrix, b: Matrix) -> Matrix:
    return mat3.blend(a, 1.0, b, 1.0)


@inline
def _rise(data: np.ndarray, n: int, steps: tuple[int, int, int], c: int) -> Vector:
    """Central differences of one channel, over two voxels."""
    return (
        np.float64(data[n + steps[0], c] - data[n - steps[0], c]),
        np.float64(data[n + steps[1], c] - data[n - steps[1], c]),
        np.float64(data[n + steps[2], c] - data[n - steps[2], c]),
    )


@inline
def _balance(ff: float, mm: float, fm: float, floor: float, noise: float, power: float) -> tuple[float, float, float, float]:
    """Each image's gain, and the residual's weight ρ / (1 − ρ²): the slope of local mutual information."""
    gain_f, gain_m = 1 / math.sqrt(max(ff, 0.0) + floor), 1 / math.sqrt(max(mm, 0.0) + floor)
    rho = max(fm * gain_f * gain_m, 0.0)
    return gain_f, gain_m, (rho if power == 1 else 0.5 if power == 0 else rho * rho) / (1 + noise - rho * rho), rho


@threaded
def local_forces(
    start: int, stop: int, u: np.ndarray, spacing: np.ndarray, fixed: np.ndarray, moving: np.ndarray,
    sums: np.ndarray, weights: np.ndarray, force: np.ndarray, stress: np.ndarray, curvature: np.ndarray, tally: np.ndarray,
) -> None:  # fmt: skip
    nx, ny, nz = u.shape[1:]
    steps, per_mm = (ny * nz, nz, 1), (1 / spacing[0], 1 / spacing[1], 1 / spacing[2])
    torque, strain, volume, floor, noise, power = weights[3], weights[4], weights[5], weights[6], weights[7], weights[8]
    for i in range(start, stop):
        tally[i, 0] = tally[i, 1] = tally[i, 2] = tally[i, 3] = tally[i, 4] = 0
        tally[i, 5] = 1
        for j in range(ny):
            for k in range(nz):
                n = (i * ny + j) * nz + k
                plus, minus = half_jacobian(u, 1.0, i, j, k, per_mm), half_jacobian(u, -1.0, i, j, k, per_mm)
                det_plus, det_minus = max(mat3.determinant(plus), 0.1), max(mat3.determinant(minus), 0.1)
                tally[i, 5] = min(tally[i, 5], det_plus, det_minus)
                back_plus = mat3.blend(mat3.cofactors(plus), 1 / det_plus, _ZERO, 0.0)
                back_minus = mat3.blend(mat3.cofactors(minus), 1 / det_minus, _ZERO, 0.0)
                back = _add(back_plus, back_minus)
                pull, bend, twist, stiffness = (0.0, 0.0, 0.0), _ZERO, _ZERO, 0.0
                seen = fixed[n, SEEN] * moving[n, SEEN]
                inner = 0 < i < nx - 1 and 0 < j < ny - 1 and 0 < k < nz - 1
                if inner and seen > 0 and (fixed[n, 1] != 0 or moving[n, 1] != 0):
                    share = 1 / sums[n, 0]
                    tissue = 1.0 if fixed[n, 1] > 0.15 and moving[n, 1] > 0.15 else 0.0
                    tally[i, 0] += tissue
                    for c in range(SHAPE):
                        first = 1 + 5 * c
                        mean_f, mean_m = sums[n, first] * share, sums[n, first + 1] * share
                        gain_f, gain_m, w, rho = _balance(
                            sums[n, first + 2] * share - mean_f**2, sums[n, first + 3] * share - mean_m**2,
                            sums[n, first + 4] * share - mean_f * mean_m, floor, noise, power,
                        )  # fmt: skip
                        w *= seen * weights[c]
                        tally[i, 1 + c] += tissue * rho
                        residual = gain_f * (fixed[n, c] - mean_f) - gain_m * (moving[n, c] - mean_m)
                        rise = mat3.mix(_rise(fixed, n, steps, c), gain_f, _rise(moving, n, steps, c), gain_m)
                        if sums[n, 0] > 0.999:
                            rise = mat3.mix(rise, 1.0, mat3.mix(_rise(sums, n, steps, first), gain_f, _rise(sums, n, steps, first + 1), gain_m), -1.0)
                        pull, bend = mat3.mix(pull, 1.0, rise, w * residual), _add(bend, _outer(rise, rise, w))

                    gain_f, gain_m, w, rho = _balance(sums[n, 11] * share, sums[n, 12] * share, sums[n, 13] * share, floor, noise, power)
                    w *= seen * weights[2]
                    tally[i, 3] += tissue * rho
                    for c in range(SHAPE, SEEN):
                        residual = gain_f * fixed[n, c] - gain_m * moving[n, c]
                        rise = mat3.mix(_rise(fixed, n, steps, c), gain_f, _rise(moving, n, steps, c), gain_m)
                        pull, bend = mat3.mix(pull, 1.0, rise, w * residual), _add(bend, _outer(rise, rise, w))
                    if torque > 0:
                        f = voxel.full(six(fixed[n, 2], fixed[n, 3], fixed[n, 4], fixed[n, 5], fixed[n, 6]))
                        m = voxel.full(six(moving[n, 2], moving[n, 3], moving[n, 4], moving[n, 5], moving[n, 6]))
                        mean, gap = mat3.blend(f, gain_f / 2, m, gain_m / 2), mat3.blend(f, gain_f, m, -gain_m)
                        values, e = voxel.eigen((mean[0][0], mean[0][1], mean[1][1], mean[0][2], mean[1][2], mean[2][2]))
                        for a, b in ((0, 1), (0, 2), (1, 2)):
                            lever = values[a] - values[b]
                            twist = _add(twist, _outer(e[b], e[a], 2 * w * torque * lever * mat3.dot(e[b], mat3.times(gap, e[a]))))
                            stiffness += 2 * w * torque * lever * lever / 3

                    # From differences over two voxels, of the sum of both images, to the slope by u.
                    to_u = mat3.product(back, ((per_mm[0] / 4, 0.0, 0.0), (0.0, per_mm[1] / 4, 0.0), (0.0, 0.0, per_mm[2] / 4)))
                    pull = mat3.times(to_u, pull)
                    bend = mat3.product(mat3.product(to_u, bend), mat3.transposed(to_u))
                    twist = mat3.product(back, twist)

                swell = math.log(det_plus / det_minus)
                twist = mat3.blend(twist, 1.0, back, volume * swell)
                stiffness = (stiffness + volume / 1.5) * mat3.squared_norm(back) / 3
                # Symmetric Dirichlet energy of each half, (‖J‖² + ‖J⁻¹‖²) / 4.
                cube_plus = mat3.product(mat3.product(back_plus, mat3.transposed(back_plus)), back_plus)
                cube_minus = mat3.product(mat3.product(back_minus, mat3.transposed(back_minus)), back_minus)
                twist = mat3.blend(twist, 1.0, mat3.blend(mat3.blend(plus, 1.0, minus, -1.0), 1.0, mat3.blend(cube_minus, 1.0, cube_plus, -1.0), 1.0), strain / 2)
                stiffness += strain * (1 + (mat3.squared_norm(back_plus) ** 2 + mat3.squared_norm(back_minus) ** 2) / 6)
                for c in range(3):
                    force[c, i, j, k] = pull[c]
                    stress[n, 3 * c], stress[n, 3 * c + 1], stress[n, 3 * c + 2] = twist[c]
                curvature[0, i, j, k], curvature[1, i, j, k], curvature[2, i, j, k] = bend[0][0], bend[0][1], bend[1][1]
                curvature[3, i, j, k], curvature[4, i, j, k], curvature[5, i, j, k] = bend[0][2], bend[1][2], bend[2][2]
                curvature[6, i, j, k] = stiffness


@threaded
def add_divergence(start: int, stop: int, stress: np.ndarray, spacing: np.ndarray, force: np.ndarray) -> None:
    """force += div(stress), by the transpose of the differences that gave ∇u."""
    nx, ny, nz = force.shape[1:]
    for i in range(start, stop):
        for j in range(ny):
            for k in range(nz):
                n = (i * ny + j) * nz + k
                for axis, at, size, step in ((0, i, nx, ny * nz), (1, j, ny, nz), (2, k, nz, 1)):
                    after, up = (n + step, 0.5) if at + 1 < size else (n, -0.5)
                    before, down = (n - step, 0.5) if at > 0 else (n, -0.5)
                    for c in range(3):
                        force[c, i, j, k] += (up * stress[after, 3 * c + axis] - down * stress[before, 3 * c + axis]) / spacing[axis]
