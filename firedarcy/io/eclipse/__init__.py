"""Reservoir decks: their text, their grid and their rock."""
