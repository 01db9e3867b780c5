"""The `adaptive-bases` method."""
