"""Mesh files: their formats, and the way from their elements to a checked simplex mesh."""
