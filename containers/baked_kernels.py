"""Tells numba to use the kernels that were compiled into the image, although their folder is read-only.

Left alone, numba passes over a cache that it cannot write to, and compiles everything again in every job.
The image names `Locator` in NUMBA_CACHE_LOCATOR_CLASSES, and pins the version of numba that this fits.
"""

import logging
from contextlib import suppress

from numba.core import caching


class Locator(caching.InTreeCacheLocator):
    """The `__pycache__` folder beside a kernel's source, writable or not."""

    def ensure_cache_path(self) -> None:
        with suppress(OSError):
            super().ensure_cache_path()


def _save_if_possible(cache: caching.Cache, signature: object, compiled: object) -> None:
    """A kernel that the image lacks is compiled for this process alone."""
    try:
        _save(cache, signature, compiled)
    except OSError:
        logging.getLogger("dtiflows").info("Compiled a kernel that the image lacks: %s", cache)


_save = caching.Cache.save_overload
caching.Cache.save_overload = _save_if_possible
