"""Deck text to a checked tree of keywords with lines and columns."""
