"""Small diffusion series for tests, made with NumPy and NiBabel alone."""

import json

import nibabel as nb
import numpy as np

FIBRE = np.array([1.0, 2.0, 3.0]) / 14**0.5
TENSOR = 3e-4 * np.eye(3) + 14e-4 * np.outer(FIBRE, FIBRE)
AFFINE = np.diag([2.0, 2.0, 2.0, 1.0])


def spiral(count):
    """Directions spread evenly over a hemisphere."""
    z, turn = (np.arange(count) + 0.5) / count, np.arange(count) * np.pi * (3 - 5**0.5)
    return np.column_stack([np.sqrt(1 - z**2) * np.cos(turn), np.sqrt(1 - z**2) * np.sin(turn), z])


def table(shells=(1000,), count=12):
    """B-values and world directions: one b=0 volume, then `count` for each shell."""
    bvals = np.concatenate([[0.0], np.repeat(shells, count)])
    return bvals, np.concatenate([np.zeros((1, 3)), *[spiral(count)] * len(shells)])


def signals(tensors, bvals, directions):
    """1000 exp(−b gᵀDg), for matrices (..., 3, 3)."""
    return 1000 * np.exp(-bvals * np.einsum("vi,...ij,vj->...v", directions, tensors, directions))


def ball(shape=(10, 9, 8), centre=None, radius=3.2):
    centre = (np.array(shape) - 1) / 2 if centre is None else centre
    return np.linalg.norm(np.moveaxis(np.indices(shape), 0, -1) - centre, axis=-1) < radius


def fsl_vectors(directions, affine):
    """World directions as the three rows of a `.bvec` file."""
    rows = (directions @ (affine[:3, :3] / np.linalg.norm(affine[:3, :3], axis=0))).T
    return rows * [[-1], [1], [1]] if np.linalg.det(affine) > 0 else rows


def write_scan(path, scheme=None, *, affine=AFFINE, data=None, tables=True, **sidecar):
    """Write a series, by default a ball of `TENSOR`, with its FSL tables and a sidecar of the other keys."""
    bvals, directions = scheme or table()
    if data is None:
        data = ball()[..., None] * signals(TENSOR, bvals, directions)
    path.parent.mkdir(parents=True, exist_ok=True)
    nb.save(nb.Nifti1Image(data.astype(np.float32), affine), path)
    if tables:
        np.savetxt(beside(path, ".bval"), bvals[None], fmt="%g")
        np.savetxt(beside(path, ".bvec"), fsl_vectors(directions, affine), fmt="%.6f")
    if sidecar:
        beside(path, ".json").write_text(json.dumps(sidecar))
    return path


def beside(path, extension):
    return path.with_name(path.name.partition(".")[0] + extension)


def degrees_between(a, b):
    """The angle between directions (..., 3), whatever their signs."""
    return np.degrees(np.arctan2(np.linalg.norm(np.cross(a, b), axis=-1), np.abs(np.sum(a * b, axis=-1))))
