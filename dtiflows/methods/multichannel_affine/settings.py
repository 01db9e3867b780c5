"""Settings of the `multichannel-affine` method."""

from dtiflows.methods.base import AffineSettings


class Settings(AffineSettings):
    """The `multichannel-affine` section."""
