"""Settings of the `connectivity` method."""

from __future__ import annotations

from typing import ClassVar, Literal, Self

from pydantic import Field

from dtiflows.methods.base import MethodSettings

WANG = (
    "Wang Q, Yap PT, Wu G, Shen D (2013). Diffusion tensor image registration using hybrid connectivity and "
    "tensor features. Human Brain Mapping."
)
LEVELS = 2


class Settings(MethodSettings):
    """Soft matching of landmarks by their connectivity to anchors and by their local tensors."""

    references: ClassVar[tuple[str, ...]] = (WANG,)

    features: Literal["both", "connectivity", "tensor"] = Field(
        "both", description="The types of landmark that drive the registration."
    )
    anchors: int = Field(
        108, ge=4, le=500, description="The regions that white matter is cut into, when no labels are given."
    )
    anchor_share: float = Field(
        0.1,
        gt=0,
        le=1,
        description="The share of the anchors that is kept: the most confident, at least four.",
    )
    gamma: float = Field(100.0, ge=0, le=1000, description="The weight of the anchor programme's L1 term.")
    least_fa: float = Field(0.2, ge=0, lt=1, description="The FA below which a front from an anchor stops.")
    iterations: int = Field(
        12, ge=1, le=100, description="Rounds of matching at each of the two resolutions."
    )
    first_share: float = Field(
        0.2, gt=0, le=1, description="The share of the brain's voxels that are landmarks in the first round."
    )
    last_share: float = Field(0.5, gt=0, le=1, description="The share that are landmarks in the last round.")
    search: float = Field(
        7.0, ge=1, le=14, description="The first round's search radius, in voxels. The last round's is one."
    )
    temperature: float = Field(0.2, ge=0.01, le=10, description="The softness of tensor landmarks' matches.")
    connectivity_temperature: float = Field(
        2.0,
        ge=0.01,
        le=1000,
        description="That of connectivity landmarks' matches. Higher gives them less say.",
    )
    smoothing: float = Field(
        0.05, ge=0.01, le=0.5, description="The least width of a step's Gaussian, over the brain's extent."
    )
    stiffness: float = Field(
        0.025, ge=0, le=0.2, description="The width of the ripples removed after each round, over the extent."
    )
    seed: int = Field(0, ge=0, description="Seeds the parcellation and the sampling of landmarks.")
    skip_coarsest: int = Field(0, ge=0, lt=LEVELS, description="1: start at the high resolution.")
    skip_finest: int = Field(0, ge=0, lt=LEVELS, description="1: stop after the low resolution.")

    @property
    def levels(self) -> range:
        """The resolutions that are matched, from 0 for the low one. There is always one."""
        stop = LEVELS - self.skip_finest
        return range(min(self.skip_coarsest, stop - 1), stop)

    def describe(self) -> str:
        what = "connectivity and tensor" if self.features == "both" else self.features
        return f"soft matching of landmarks by their {what} features (Wang et al. 2013)"

    def coarser(self, levels: int) -> Self:
        return self.model_copy(update={"skip_finest": min(self.skip_finest + levels, LEVELS - 1)})

    def resumed(self) -> Self:
        return self.model_copy(update={"skip_coarsest": 1})
