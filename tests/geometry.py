"""Grids, rotations and tensors for tests."""

import numpy as np
from hypothesis import strategies as st
from scipy.spatial.transform import Rotation

from dtiflows.spatial.grid import Grid

seeds = st.integers(0, 2**32 - 1).map(np.random.default_rng)


def random_grid(rng, shape=(9, 8, 7)):
    """Oblique, anisotropic and of either handedness, centred near the origin."""
    affine = np.eye(4)
    affine[:3, :3] = Rotation.random(rng=rng).as_matrix() * rng.uniform(1, 3, 3) * [rng.choice([-1, 1]), 1, 1]
    affine[:3, 3] = rng.uniform(-1, 1, 3) - affine[:3, :3] @ (np.array(shape) - 1) / 2
    return Grid(shape, affine)


def random_affine(rng, strain=0.2):
    affine = np.eye(4)
    affine[:3, :3] = Rotation.random(rng=rng).as_matrix() @ (np.eye(3) + rng.uniform(-strain, strain, (3, 3)))
    affine[:3, 3] = rng.uniform(-20, 20, 3)
    return affine


def random_matrices(rng, count):
    """Positive-definite matrices (count, 3, 3) with a brain's diffusivities."""
    frames = Rotation.random(count, rng=rng).as_matrix()
    return (frames * rng.uniform(1e-4, 3e-3, (count, 1, 3))) @ frames.swapaxes(1, 2)
