"""Meshes from the polygons, lines and points of a map, and rasters on them."""
