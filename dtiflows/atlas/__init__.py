"""The arithmetic of atlas construction: grid, means and shape update."""
