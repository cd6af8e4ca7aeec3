"""Errors, exchanges between ranks, the progress bar, and safe reading and writing."""
