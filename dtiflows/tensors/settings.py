"""The `fit` section of the settings."""

from dtiflows.section import Section


class FitSettings(Section):
    """The `fit` section."""
