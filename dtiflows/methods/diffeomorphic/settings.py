"""Settings of the `diffeomorphic` method."""

from __future__ import annotations

from typing import ClassVar, Self

from pydantic import Field

from dtiflows.methods.base import MethodSettings


class Settings(MethodSettings):
    """A symmetric dense map that matches whole tensors, found by Gauss-Newton steps."""

    iterations: tuple[int, ...] = (12, 10, 8)
    smoothness: float = 1.0
    order: float = 3.0
    strain: float = 0.0
    volume: float = 0.0
    fa_weight: float = 1.0
    md_weight: float = 1.0
    orientation_weight: float = 1.0
    torque: float = 1.0
    sharpen: float = 0.1
    radius: int = 2
    eps: float = 0.02
    floor: float = 0.01
    rho_power: float = 1.0
    modes: float = 30.0
    cg: int = 15
    momentum: float = 0.0
    step: float = 1.0
    res: float = 1.0
    verbose: bool = False
    skip_finest: int = 0
    skip_coarsest: int = 0

    def coarser(self, levels: int) -> Self:
        return self.model_copy(update={"skip_finest": self.skip_finest + levels})

    def resumed(self) -> Self:
        return self.model_copy(update={"skip_coarsest": 1})
