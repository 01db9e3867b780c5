"""Symmetric diffeomorphic registration of whole tensors."""

from __future__ import annotations

import numpy as np

from dtiflows.methods.diffeomorphic import forces
from dtiflows.methods.diffeomorphic.midway import MARGIN, Midway, projected, resized, synthesised
from dtiflows.methods.diffeomorphic.settings import Settings
from dtiflows.methods.diffeomorphic.solver import gauss_newton_step, wavenumbers
from dtiflows.methods.diffeomorphic.warping import WIDTH, Side, channels_of
from dtiflows.spatial.filters import box_mean
from dtiflows.spatial.pyramids import downsample
from dtiflows.spatial.transform import Transform
from dtiflows.spatial.unfolding import unfolded
from dtiflows.tensors.image import TensorImage
from dtiflows.threads import in_parallel


def register(fixed: TensorImage, moving: TensorImage, start: Transform, settings: Settings) -> Transform:
    s = settings
    midway = Midway.between(fixed, moving, start.affine)
    E = midway.extent
    sizes = midway.voxel_sizes(fixed.grid, moving.grid)
    finest = s.res * np.sqrt(sizes[0] * sizes[1])
    spacings = np.geomspace(max(E / 15, finest), finest, len(s.iterations))
    framed = [image.framed(MARGIN * image.extent) for image in (fixed, moving)]
    pyramid = [in_parallel(channels_of, framed)]
    for spacing in spacings[-2::-1]:
        pyramid.insert(0, [downsample(c, spacing * im.grid.voxel_size / z) for c, im, z in zip(pyramid[0], framed, sizes)])
    series = None
    for level in range(s.skip_coarsest, len(spacings) - s.skip_finest):
        spacing = spacings[level]
        grid = midway.grid(spacing)
        modes = midway.grid(max(E / s.modes, 1.2 * spacing)).shape
        series = midway.series_of(start, grid, modes) if series is None else resized(series, modes)
        sides = [Side.of(c, im.view, a, sign, s.sharpen) for c, im, a, sign in zip(pyramid[level], (fixed, moving), (midway.to_fixed, midway.to_moving), (-1.0, 1.0))]
        count = int(np.prod(grid.shape))
        warped = np.empty((2, *grid.shape, WIDTH), np.float32)
        terms = np.empty((count, forces.STATISTICS), np.float32)
        force, stress = np.empty((3, *grid.shape), np.float32), np.empty((count, 9), np.float32)
        curvature, tally = np.empty((7, *grid.shape), np.float32), np.empty((grid.shape[0], 6))
        volume = np.prod(midway.size) / E**3
        k2 = wavenumbers(modes, midway.size / E)
        prior = (s.smoothness * 1e5 * volume / (E / 55) ** 2 * (k2 / 30**2) ** s.order).astype(np.float32)
        per_voxel = 1e5 * volume / count
        weights = np.array([s.fa_weight, s.md_weight, s.orientation_weight, s.torque, s.strain * per_voxel, s.volume * per_voxel, s.floor**2, s.eps, s.rho_power])
        velocity = 0
        for it in range(s.iterations[level]):
            u = synthesised(series, grid.shape)
            for side, out in zip(sides, warped):
                side.warp(u, grid, out)
            f, m = warped.reshape(2, count, WIDTH)
            forces.products(count, f, m, terms)
            sums = box_mean(terms.reshape(*grid.shape, -1), s.radius).reshape(count, -1)
            forces.local_forces(grid.shape[0], u, grid.spacing, f, m, sums, weights, force, stress, curvature, tally)
            forces.add_divergence(grid.shape[0], stress, grid.spacing, force)
            step = s.step * gauss_newton_step(projected(force, modes) - prior * series, curvature, prior, midway.size, s.cg)
            velocity = s.momentum * velocity + step
            lengths = np.linalg.norm(synthesised(velocity, modes), axis=0)
            velocity *= np.float32(min(1, 0.5 * spacing / (np.quantile(lengths, 0.999) + 1e-30)))
            series = series + velocity
            if s.verbose:
                print(level, it, "rho", (tally[:, 1:4].sum(0) / tally[:, 0].sum()).round(4), "minJ %.2f" % tally[:, 5].min(), "step %.3f %.3f" % (lengths.mean(), lengths.max()), "prior %.0f" % (prior * series**2).sum())
    return unfolded(midway.transform_of(series, grid, framed[0].grid), fixed.grid, fixed.mask)
