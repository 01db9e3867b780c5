"""Nipype interfaces: one for each step, and one for each registration method.

A method's interface is named after it: `Diffeomorphic`, `AdaptiveBases`, `MultichannelAffine` and so on.
"""

import os
from importlib import import_module
from typing import Any

from dtiflows.methods.table import METHODS

# Nipype calls a telemetry server unless these are set before it is imported.
os.environ.setdefault("NO_ET", "1")
os.environ.setdefault("NIPYPE_NO_ET", "1")


def interface_name(method: str) -> str:
    return method.title().replace("-", "")


_MODULES = {
    "FitTensors": "fit",
    "ApplyTransforms": "tools",
    "Convert": "tools",
    "Evaluate": "tools",
    **{interface_name(method): "methods" for method in METHODS},
}
__all__ = list(_MODULES)


def __getattr__(name: str) -> Any:
    if name not in _MODULES:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    return getattr(import_module(f"{__name__}.{_MODULES[name]}"), name)
