"""From diffusion MRI scans to a population tensor atlas."""

__version__ = "0.1.0"
