"""`dtiflows apply`."""


def apply() -> None:
    """Not built yet."""
    raise NotImplementedError
