"""The distance between the bundles that deterministic tracking finds in two aligned images.

The thresholds are those of Wang et al.; their lengths, of 40 to 400 mm, here follow the brain's extent.
"""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np
from dipy.direction.peaks import PeaksAndMetrics
from dipy.tracking.distances import bundles_distances_mam
from dipy.tracking.stopping_criterion import ThresholdStoppingCriterion
from dipy.tracking.streamline import length, set_number_of_points
from dipy.tracking.tracker import eudx_tracking

from dtiflows.evaluation.measures import mean_or_none
from dtiflows.spatial.affines import apply_affine
from dtiflows.tensors.image import TensorImage
from dtiflows.tensors.maps import fractional_anisotropy, principal_direction

Bundle = list[np.ndarray]

_SEED_FA, _STOP_FA, _MAX_TURN = 0.3, 0.2, 30.0
_SHORTEST, _LONGEST = 0.36, 3.6
_SEEDS, _POINTS = 100, 40  # In a bundle, and along a streamline.
_CUTS = 3, 3, 2  # From left to right, back to front and bottom to top.


def white_matter_blocks(image: TensorImage) -> np.ndarray:
    """Labels (X, Y, Z) that cut the voxels fit for seeds into 18 parts, for want of drawn regions."""
    white = image.map(fractional_anisotropy).data > _SEED_FA
    labels = np.zeros(white.shape, int)
    if white.any():
        places = [
            np.searchsorted(np.quantile(along, np.arange(1, count) / count), along)
            for along, count in zip(image.grid.points(white).T, _CUTS, strict=True)
        ]
        labels[white] = np.ravel_multi_index(places, _CUTS) + 1
    return labels


def track_bundles(image: TensorImage, regions: np.ndarray, extent: float) -> dict[int, Bundle]:
    """World streamlines along the principal direction, seeded in each label of `regions` (X, Y, Z).

    A large region gives a random choice of seeds, which is the same in every image as far as their FA allows.
    """
    fa = image.map(fractional_anisotropy).data.astype(float)
    # DIPY tracks along unsheared voxel axes, and counts lengths in whole units: here, the voxel's size.
    edges = np.diag([*image.grid.spacing / image.grid.voxel_size, 1])
    to_world = image.grid.affine @ np.linalg.inv(edges)
    axes = principal_direction(image.data[image.mask]) @ np.linalg.inv(to_world[:3, :3]).T

    peaks = PeaksAndMetrics()
    peaks.odf_vertices = axes / np.linalg.norm(axes, axis=1, keepdims=True)  # Each voxel has its own.
    peaks.peak_values = fa[..., None]
    peaks.peak_indices = np.full((*fa.shape, 1), -1, np.int32)
    peaks.peak_indices[image.mask, 0] = np.arange(len(axes))

    voxels = np.random.default_rng(0).permutation(np.argwhere(regions))
    voxels = voxels[fa[tuple(voxels.T)] > _SEED_FA]
    labels = regions[tuple(voxels.T)]
    bundles = {}
    for label in np.unique(labels).tolist():
        tracked = eudx_tracking(
            apply_affine(edges, voxels[labels == label][:_SEEDS]), ThresholdStoppingCriterion(fa, _STOP_FA),
            edges, pam=peaks, step_size=0.5 * edges.diagonal().min(), max_angle=_MAX_TURN, nbr_threads=1,
            max_len=int(_LONGEST * extent / image.grid.voxel_size) + 1,
        )  # fmt: skip
        lines = (apply_affine(to_world, line) for line in tracked)
        bundles[label] = [line for line in lines if length(line) >= _SHORTEST * extent]
    return {label: bundle for label, bundle in bundles.items() if bundle}


def bundle_distance(a: Sequence[np.ndarray], b: Sequence[np.ndarray]) -> float:
    """The mean, over the streamlines of both, of the distance to the other's nearest (Wang et al., eq. 17).

    Two streamlines are as far apart as each one's points are from the other's closest, on average.
    """
    distances = bundles_distances_mam(*(set_number_of_points(list(one), nb_points=_POINTS) for one in (a, b)))
    return float((distances.min(axis=1).sum() + distances.min(axis=0).sum()) / (len(a) + len(b)))


def tract_distance(fixed: dict[int, Bundle], moved: dict[int, Bundle]) -> dict[str, float | None]:
    """The mean distance in mm between the bundles that both images have, and their number."""
    distances = np.array([bundle_distance(fixed[label], moved[label]) for label in fixed if label in moved])
    return {"tract_distance_mm": mean_or_none(distances), "bundles": len(distances)}
