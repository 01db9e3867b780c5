"""The `multichannel-affine` method."""
