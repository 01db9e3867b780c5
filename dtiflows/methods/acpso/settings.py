"""Settings of the `acpso` method."""

from dtiflows.methods.base import AffineSettings


class Settings(AffineSettings):
    """The `acpso` section."""
