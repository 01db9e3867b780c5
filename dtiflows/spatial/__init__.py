"""Grids, affines, fields, filters, pyramids and resampling."""
