"""The `lssvm` method."""
