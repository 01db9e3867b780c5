"""The phantom and its deformations are what they say they are."""

import numpy as np
import pytest
from geometry import random_grid, seeds
from hypothesis import given

from dtiflows.evaluation import phantoms
from dtiflows.evaluation.anatomy import REGIONS
from dtiflows.evaluation.deformations import random_transform
from dtiflows.evaluation.measures import TensorPairs, aoe
from dtiflows.evaluation.summary import pair_metrics
from dtiflows.spatial.affines import polar
from dtiflows.spatial.fields import determinants
from dtiflows.spatial.transform import Transform
from dtiflows.tensors import algebra, maps
from dtiflows.tensors.resampling import resample_tensors


@pytest.fixture(scope="module")
def brain():
    return phantoms.brain_phantom(voxel_size=4)


def test_it_has_the_size_of_a_brain_and_positive_tensors(brain):
    assert np.ptp(brain.grid.points(brain.mask), axis=0) == pytest.approx([140, 170, 120], abs=8)
    assert not brain.view.cuts.any()
    assert algebra.eigensystem(brain.data[brain.mask])[0].min() > 1e-4


@pytest.mark.parametrize(
    ("name", "axis"), [("corpus callosum body", 0), ("left cingulum", 1), ("right corticospinal tract", 2)]
)
def test_bundles_have_their_usual_colours(brain, name, axis):
    label = 1 + [region.name for region in REGIONS].index(name)
    colours = maps.colour_fa(brain.data[phantoms.phantom_labels(brain.grid).data == label])
    assert colours.mean(axis=0)[axis] > 0.5


@pytest.mark.parametrize("flip", [(1, -1, 1), (1, 1, -1), (-1, -1, 1), (-1, 1, -1)])
def test_no_turned_or_mirrored_copy_fits(brain, flip):
    other = phantoms.brain_phantom(brain.grid, Transform(np.diag([*flip, 1])))
    assert pair_metrics(brain, other)["fa_correlation"] < 0.6


def test_a_deformed_phantom_is_the_plain_one_resampled(brain):
    rng = np.random.default_rng(0)
    truth = random_transform(rng, brain.grid, brain.extent, degrees=30, shift=5, scale=0.1, warp=4)
    exact = phantoms.brain_phantom(brain.grid, truth)
    found = pair_metrics(exact, resample_tensors(brain, brain.grid, truth))
    assert found["angle_deg"] < 5 and found["fa_correlation"] > 0.95 and found["dice"] > 0.97
    assert aoe(exact, resample_tensors(brain, brain.grid, truth, reorient="none")) < 0.85


def test_noise_is_seeded_and_rician(brain):
    noisy, again, other = (phantoms.brain_phantom(voxel_size=4, noise=0.05, seed=n) for n in (1, 1, 2))
    assert np.array_equal(noisy.data, again.data) and not np.array_equal(noisy.data, other.data)
    assert np.array_equal(noisy.mask, brain.mask)
    bundles = brain.map(maps.fractional_anisotropy).data > 0.5
    assert 1 < TensorPairs(noisy.data[bundles], brain.data[bundles]).angle().mean() < 6
    air = phantoms.simulate_scan(brain, noise=0.05).data[~brain.mask]
    assert air.mean() == pytest.approx(0.05 * np.sqrt(np.pi / 2), rel=0.01)


@given(seeds)
def test_a_random_affine_has_the_size_asked_for(rng):
    grid = random_grid(rng)
    transform = random_transform(rng, grid, 15, degrees=25, shift=7, scale=0.1)
    turn, stretch = polar(transform.affine[:3, :3])
    centre = grid.corners().mean(axis=0)
    assert np.degrees(np.arccos((np.trace(turn) - 1) / 2)) == pytest.approx(25)
    assert np.linalg.norm(transform(centre) - centre) == pytest.approx(7)
    assert np.abs(np.linalg.eigvalsh(stretch) - 1).max() <= 0.1


@given(seeds)
def test_a_random_warp_has_its_size_and_does_not_fold(rng):
    grid = phantoms.phantom_grid(8)
    transform = random_transform(rng, grid, 110, warp=8)
    assert np.sqrt((transform.field.data**2).sum(axis=-1).mean()) == pytest.approx(8, rel=0.25)
    assert determinants(transform.positions(grid)).min() > 0
