"""Plain functions from files to files, shared by the interfaces and the one-step commands."""
