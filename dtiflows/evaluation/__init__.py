"""Measures, phantoms and known deformations."""
