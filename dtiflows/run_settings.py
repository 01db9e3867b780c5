"""The sections of the settings that say how a study is run, and not what is computed."""

from dtiflows.section import Section


class ExecutionSettings(Section):
    """Processes, threads and memory."""


class SlurmSettings(Section):
    """The cluster."""
