import numpy as np
import pytest
from scans import ball
from scipy import ndimage

from dtiflows.evaluation.phantoms import B_VALUES, brain_phantom, simulate_scan
from dtiflows.spatial.coverage import FieldOfView
from dtiflows.spatial.grid import Grid
from dtiflows.tensors.masking import brain_mask


@pytest.fixture(scope="module")
def phantom():
    return brain_phantom(voxel_size=4.0)


def contrasts(phantom, noise):
    scan = simulate_scan(phantom, noise=noise).data
    return scan[..., B_VALUES == 0].mean(axis=-1), scan[..., B_VALUES > 0].mean(axis=-1)


def dice(a, b):
    return 2 * (a & b).sum() / (a.sum() + b.sum())


@pytest.mark.parametrize("noise", [0.0, 0.04, 0.15])
def test_a_noisy_phantom_is_found_with_its_ventricles(phantom, noise):
    mask = brain_mask(*contrasts(phantom, noise), phantom.grid)
    assert dice(mask, phantom.mask) > 0.99
    assert np.array_equal(mask, ndimage.binary_fill_holes(mask))


def test_a_mouse_sized_head_in_other_units_gives_the_same_mask(phantom):
    images = contrasts(phantom, 0.08)
    small = Grid(phantom.grid.shape, np.diag([0.05, 0.05, 0.05, 1]) @ phantom.grid.affine)
    mask = brain_mask(*(image * 2.0**-20 for image in images), small)
    assert np.array_equal(mask, brain_mask(*images, phantom.grid))


def test_a_dark_centre_is_kept_and_a_brighter_scalp_is_not(phantom):
    brain = np.pad(phantom.mask, 3)
    outside = ndimage.distance_transform_edt(~brain)
    coil = 0.25 + 0.75 * np.exp(-ndimage.distance_transform_edt(brain) / 4)
    scalp = (outside > 2) & (outside < 3.5)
    images = [np.pad(image, 3) * coil + 0.25 * scalp + 0.01 for image in contrasts(phantom, 0.0)]
    assert dice(brain_mask(*images, Grid(brain.shape, phantom.grid.affine)), brain) > 0.98


@pytest.mark.parametrize("padding", [0, 3])
def test_a_slab_through_the_ventricles_runs_flat_to_its_faces(phantom, padding):
    unweighted, weighted = contrasts(phantom, 0.04)
    fluid = int((unweighted > 2).sum(axis=(0, 1)).argmax())

    def slab(image):
        return np.pad(image[..., fluid - 7 : fluid + 1], [(0, 0), (0, 0), (padding, padding)])

    grid, truth = Grid(slab(weighted).shape, phantom.grid.affine), slab(phantom.mask)
    mask = brain_mask(slab(unweighted), slab(weighted), grid)
    for face in (padding, -1 - padding):
        assert dice(mask[..., face], truth[..., face]) > 0.99
    assert FieldOfView.of(mask, grid).cut_axes == [2]


@pytest.mark.parametrize("tissue", [ball(), np.ones((6, 6, 6), bool), ball((12, 12, 1), radius=4)])
def test_a_tiny_ball_a_block_of_tissue_and_one_slice_are_found_exactly(tissue):
    noise = np.abs(0.02 * np.random.default_rng(0).standard_normal((2, *tissue.shape)))
    mask = brain_mask(tissue + noise[0], 0.45 * tissue + noise[1] / 3, Grid(tissue.shape, np.eye(4)))
    assert np.array_equal(mask, tissue)


OFFSETS = np.moveaxis(np.indices((20, 20, 20)), 0, -1) - 9.5
SHAPES = {
    "speck": ball((20, 20, 20), radius=2),
    "cross": (np.abs(OFFSETS) < 1.5).sum(axis=-1) >= 2,
    "ring": np.hypot(np.hypot(OFFSETS[..., 0], OFFSETS[..., 1]) - 6, OFFSETS[..., 2]) < 2.5,
}


@pytest.mark.parametrize("name", SHAPES)
def test_a_small_thin_or_hollow_object_is_told_from_the_air_around_it(name):
    tissue = SHAPES[name]
    noise = np.random.default_rng(0).rayleigh(0.02, (13, *tissue.shape))
    mask = brain_mask(tissue + noise[0], 0.5 * tissue + noise[1:].mean(axis=0), Grid(tissue.shape, np.eye(4)))
    assert np.array_equal(mask, tissue)


@pytest.mark.parametrize(
    ("level", "left"),
    [
        (np.where(OFFSETS[..., 0] < 0, 1, 0.5), 0.5),
        (1 + 0.07 * OFFSETS[..., 0], 0.5),
        (ball((20, 20, 20), [4, 9, 9]) | ball((20, 20, 20), [14, 9, 9]), 0.5),
        (ball((20, 20, 20), radius=7), np.where(ball((20, 20, 20), radius=5), 0.5, 0.05)),
    ],
    ids=["two levels", "a ramp", "two balls", "a shell of water"],
)
def test_an_image_that_records_only_tissue_is_kept_whole(level, left):
    mask = brain_mask(1.0 * level, left * level, Grid(level.shape, np.eye(4)))
    assert np.array_equal(mask, level > 0)
