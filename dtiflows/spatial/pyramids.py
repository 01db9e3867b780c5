"""Images at coarser resolutions."""

from __future__ import annotations

import numpy as np

from dtiflows.spatial.filters import gaussian
from dtiflows.spatial.grid import Image
from dtiflows.spatial.sampling import sample


def blurred(image: Image, spacing: float) -> Image:
    """The image on its own grid, as sharp as voxels of `spacing` mm can show."""
    ratio = np.maximum(spacing / image.grid.spacing, 1.0)
    return Image(gaussian(image.data, 0.5 * np.sqrt(ratio**2 - 1), extend=True), image.grid)


def downsample(image: Image, spacing: float) -> Image:
    """The image on voxels of `spacing` mm, smoothed first. Axes that are already as coarse are kept."""
    grid = image.grid.coarsened(spacing)
    if grid.matches(image.grid):
        return image
    return Image(sample(blurred(image, spacing), grid.points(), extend=True), grid)
