"""`dtiflows atlas`."""


def atlas() -> None:
    """Not built yet."""
    raise NotImplementedError
