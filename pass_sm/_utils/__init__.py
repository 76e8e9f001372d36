"""Argument validation, hashing and file I/O. Nothing here is specific to radio links."""
