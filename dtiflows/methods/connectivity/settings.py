"""Settings of the `connectivity` method."""

from dtiflows.methods.base import MethodSettings


class Settings(MethodSettings):
    """The `connectivity` section."""
