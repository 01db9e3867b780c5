"""The section of the settings that says who is in a study and what is written about them."""

from dtiflows.section import Section


class StudySettings(Section):
    """Subjects, template and tables."""
