import numpy as np
import pytest
from scipy.spatial.transform import Rotation

from dtiflows import Grid, Transform, brain_phantom
from dtiflows.methods.affine_ascent import ChannelPyramid, Level
from dtiflows.methods.gaussian_mi import mutual_information
from dtiflows.methods.pose import find_pose
from dtiflows.spatial.affines import affine_between


@pytest.fixture(scope="module")
def head():
    return brain_phantom(voxel_size=6, noise=0.03)


def test_information_of_one_channel_is_that_of_its_correlation():
    assert mutual_information(np.array([[4, 3.6], [3.6, 9]]), 1) == pytest.approx(
        -np.log(1 - 0.36) / 2, rel=1e-3
    )


def test_information_is_finite_for_equal_and_empty_channels():
    values = np.random.default_rng(0).normal(size=50)
    assert 3 < mutual_information(np.cov([values, 0 * values, values, values]), 2) < 10


def test_the_gradient_equals_finite_differences(head):
    side = ChannelPyramid.of(head, ("trace", "ra"))
    level = Level.of(side, side, 8.0, 3000)
    affine = level.stepped(np.eye(4)[None], np.random.default_rng(0).uniform(-0.04, 0.04, (1, 12)))
    values = [level.evaluate(level.stepped(affine.repeat(12, 0), h * np.eye(12)))[0] for h in (2e-3, -2e-3)]
    gradient = level.evaluate(affine)[2][0]
    np.testing.assert_allclose(gradient, (values[0] - values[1]) / 4e-3, atol=0.01 * np.abs(gradient).max())


@pytest.mark.parametrize("turn", Rotation.random(5, rng=1).as_matrix())
def test_any_orientation_is_found_with_no_overlap(head, turn):
    truth = Transform(affine_between(turn, np.array([300.0, -200, 100]), head.centre))
    grid = Grid.around(truth.backward(head.grid.points(head.mask)), 6, 12)
    turned = brain_phantom(grid, truth, noise=0.03, seed=1)
    points = grid.points(turned.mask)
    assert np.linalg.norm(find_pose(turned, head)(points) - truth(points), axis=1).mean() < 2
