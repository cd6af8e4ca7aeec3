"""One reader for each mesh format. Each takes a path and its content, and returns ``Elements``."""
