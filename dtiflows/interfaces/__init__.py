"""One thin Nipype interface for each step and each method."""
