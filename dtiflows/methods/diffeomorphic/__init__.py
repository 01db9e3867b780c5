"""The `diffeomorphic` method."""
