"""Saved solutions: the archive, what it holds, and the way to and from the ranks."""
