"""How much the images of a group differ from each other, with one image in memory at a time."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from dtiflows.evaluation.measures import WHITE_MATTER_FA, mean_or_none
from dtiflows.spatial.transform import Transform
from dtiflows.tensors.image import TensorImage
from dtiflows.tensors.maps import MAPS

_CHANNELS = ("trace", "ra", "skewness")  # Those of Rohde et al.


class GroupVariance:
    """The mean and variance of FA and the three channels in each voxel, over images on one grid."""

    def __init__(self) -> None:
        self.count = 0
        self._mean = self._squares = np.zeros(())

    def add(self, image: TensorImage) -> None:
        """Welford's update. Background counts as zero, so that unlike outlines add to the variance."""
        functions = [MAPS[name] for name in (*_CHANNELS, "fa")]
        values = image.map(lambda tensors: np.stack([each(tensors) for each in functions], axis=-1)).data
        self.count += 1
        surprise = values - self._mean
        self._mean = self._mean + surprise / self.count
        self._squares = self._squares + surprise * (values - self._mean)

    def channel_variances(self) -> np.ndarray:
        """Each channel's variance, averaged over the grid."""
        return self._squares[..., :-1].mean(axis=(0, 1, 2)) / (self.count - 1)

    def fa_sd(self) -> float | None:
        """The standard deviation of FA across the images, averaged where their mean is white matter."""
        white = self._mean[..., -1] > WHITE_MATTER_FA
        return mean_or_none(np.sqrt(self._squares[white, -1] / (self.count - 1)))


def relative_variance(after: GroupVariance, before: GroupVariance) -> dict[str, float | None]:
    """Each channel's variance after registration over that before, and their mean (Rohde et al., sec. 3)."""
    pairs = zip(_CHANNELS, after.channel_variances(), before.channel_variances(), strict=True)
    ratios = {f"relative_variance_{name}": float(now / then) if then else None for name, now, then in pairs}
    known = np.array([ratio for ratio in ratios.values() if ratio is not None])
    return {"relative_variance": mean_or_none(known), **ratios}


def disagreement(points: np.ndarray, found: Sequence[Transform], truths: Sequence[Transform]) -> np.ndarray:
    """The error of an atlas whose subjects are known deformations of one brain: mm for each subject.

    A subject's error is the mean distance of its `arrivals` from the mean of all the subjects'.
    """
    reached = arrivals(points, found, truths)
    return np.linalg.norm(reached - reached.mean(axis=0), axis=-1).mean(axis=1)


def arrivals(points: np.ndarray, found: Sequence[Transform], truths: Sequence[Transform]) -> np.ndarray:
    """An atlas's `points`, taken to each subject by `found`, and on to the one true brain by `truths`."""
    return np.array([truth(own(points)) for own, truth in zip(found, truths, strict=True)])
