"""`dtiflows register`."""


def register() -> None:
    """Not built yet."""
    raise NotImplementedError
