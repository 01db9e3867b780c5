"""Tensor fitting, algebra, maps and reorientation."""
