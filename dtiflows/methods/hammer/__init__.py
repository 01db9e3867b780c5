"""The `hammer` method."""
