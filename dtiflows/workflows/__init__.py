"""Nipype workflows, and the pipeline that runs them in turn for a study."""

from importlib import import_module
from typing import Any

import dtiflows.interfaces  # noqa: F401  (It switches Nipype's telemetry off.)

_MODULES = {"init_participant_wf": "participant", "init_pairwise_wf": "pairwise"}
__all__ = list(_MODULES)


def __getattr__(name: str) -> Any:
    if name not in _MODULES:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    return getattr(import_module(f"{__name__}.{_MODULES[name]}"), name)
