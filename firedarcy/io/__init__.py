"""Meshes and rock data in, results out."""
