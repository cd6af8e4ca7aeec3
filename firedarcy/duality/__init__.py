"""Energies, gaps and convexity measures, discrete and continuous."""
