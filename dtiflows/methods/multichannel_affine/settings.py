"""Settings of the `multichannel-affine` method."""

from __future__ import annotations

from typing import ClassVar, Self

from pydantic import Field

from dtiflows.methods.base import AffineSettings, ChannelName

ROHDE = (
    "Rohde GK, Pajevic S, Pierpaoli C, Basser PJ (2003). A comprehensive approach for multi-channel image "
    "registration. Biomedical Image Registration (WBIR), LNCS 2717, 214–223."
)


class Settings(AffineSettings):
    """An affine that maximises Gaussian multivariate mutual information."""

    references: ClassVar[tuple[str, ...]] = (ROHDE,)

    channels: tuple[ChannelName, ...] = Field(
        ("trace", "ra", "skewness"), min_length=1, description="The maps of the tensors that are compared."
    )
    samples: int = Field(150_000, ge=500, description="The most voxels compared at the finest resolution.")
    skip_finest: int = Field(0, ge=0, le=2, description="Stop this many resolutions short of the finest.")

    def describe(self) -> str:
        return (
            f"a {self.dof}-parameter affine that maximised the multivariate mutual information of the "
            f"tensors' maps ({', '.join(self.channels)}; Rohde et al. 2003)"
        )

    def coarser(self, levels: int) -> Self:
        return self.model_copy(update={"skip_finest": min(self.skip_finest + levels, 2)})

    def on_fa_alone(self) -> Self:
        return self.model_copy(update={"channels": ("fa",)})
