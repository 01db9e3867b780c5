"""Settings of the `tensor-affine` method."""

from dtiflows.methods.base import AffineSettings


class Settings(AffineSettings):
    """The `tensor-affine` section."""
