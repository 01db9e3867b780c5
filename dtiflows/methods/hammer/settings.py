"""Settings of the `hammer` method."""

from dtiflows.methods.base import MethodSettings


class Settings(MethodSettings):
    """The `hammer` section."""
