"""The `acpso` method."""
