"""Settings of the `lssvm` method."""

from dtiflows.methods.base import MethodSettings


class Settings(MethodSettings):
    """The `lssvm` section."""
