"""The `tensor-affine` method."""
