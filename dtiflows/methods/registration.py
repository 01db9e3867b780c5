"""Running the methods of the table on images."""

from __future__ import annotations

from threadpoolctl import threadpool_limits

from dtiflows.methods.base import MethodSettings
from dtiflows.methods.table import METHODS
from dtiflows.spatial.grid import Image
from dtiflows.spatial.transform import Transform
from dtiflows.tensors.image import TensorImage


def run_method(
    name: str, fixed: TensorImage, moving: TensorImage, start: Transform | None, settings: MethodSettings
) -> Transform:
    """The map from `fixed` to `moving` points that one method finds."""
    register = METHODS[name].code.register
    if start is None and METHODS[name].deformable:
        start = Transform.identity()
    # The matrices are small, and BLAS's own threads would make the last digits depend on their number.
    with threadpool_limits(1, "blas"):
        return register(fixed, moving, start, settings)


def method_features(name: str, image: TensorImage, settings: MethodSettings) -> dict[str, Image]:
    """What a method computes from `image` alone, to be given back among the image's companions."""
    features = getattr(METHODS[name].code, "features", None)
    with threadpool_limits(1, "blas"):
        return features(image, settings) if features else {}
