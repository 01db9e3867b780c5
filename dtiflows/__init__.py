"""From diffusion MRI scans to a population tensor atlas.

The names in `__all__`, here and in `dtiflows.interfaces` and `dtiflows.workflows`, are the whole public API.
Each is imported when it is first used, so that the command line starts quickly.
"""

from importlib import import_module
from typing import Any

__version__ = "0.1.0"

_PUBLIC = {
    "errors": ("InputError", "StepError"),
    "settings": ("Settings",),
    "threads": ("set_threads",),
    "spatial.grid": ("Grid", "Image"),
    "spatial.transform": ("Transform", "resample"),
    "tensors.image": ("TensorImage",),
    "tensors.resampling": ("resample_tensors",),
    "pairs": ("register",),
    "methods.lssvm.method": ("piecewise_field",),
    "evaluation.phantoms": ("brain_phantom",),
    "evaluation.summary": ("pair_metrics",),
    "io.dwi": ("SeriesFiles",),
    "io.images": ("load_image", "save_image"),
    "io.tensors": ("load_tensors", "save_tensors"),
    "io.transforms": ("load_transform", "save_affine", "save_warp"),
    "steps.fit": ("fit_scan",),
    "steps.apply": ("apply_transforms",),
    "steps.convert": ("convert_file",),
    "steps.evaluate": ("Registered", "evaluate_images"),
    "workflows.pipeline": ("build_atlas", "run_bids"),
}
_MODULES = {name: module for module, names in _PUBLIC.items() for name in names}
__all__ = list(_MODULES)


def __getattr__(name: str) -> Any:
    if name not in _MODULES:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    return getattr(import_module(f"{__name__}.{_MODULES[name]}"), name)


def __dir__() -> list[str]:
    return [*__all__, "__version__"]
