"""The `connectivity` method."""
