"""Settings of the `diffeomorphic` method."""

from dtiflows.methods.base import MethodSettings


class Settings(MethodSettings):
    """The `diffeomorphic` section."""
