"""The `atlas` section of the settings."""

from dtiflows.section import Section


class AtlasSettings(Section):
    """The `atlas` section."""
