"""Settings of the `adaptive-bases` method."""

from dtiflows.methods.base import MethodSettings


class Settings(MethodSettings):
    """The `adaptive-bases` section."""
