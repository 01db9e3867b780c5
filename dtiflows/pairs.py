"""Registering two images in memory."""

from __future__ import annotations

from dtiflows.methods.registration import run_method
from dtiflows.settings import Settings
from dtiflows.spatial.transform import Transform
from dtiflows.tensors.image import TensorImage


def register(
    fixed: TensorImage,
    moving: TensorImage,
    settings: Settings | None = None,
    *,
    start: Transform | None = None,
) -> Transform:
    """The map from `fixed` to `moving` points, by the methods that `settings.registration` names.

    The affine stage finds its own start, or refines the affine of `start`.
    """
    settings = settings or Settings()
    for name in settings.registration.stages:
        start = run_method(name, fixed, moving, start, settings.of_method(name))
    assert start is not None
    return start
