"""The sizes that a deck keeps to."""

MAX_BYTES = 4 * 2**20
MAX_VALUES = 1_000_000
"""In the whole deck, after `n*v` and ranges are expanded."""
MAX_KEYWORDS = 10_000
MAX_VARIABLES = 10_000
"""Of one type."""
MAX_INTEGER = 2**63 - 1
MAX_FAULTS = 100
"""Reported in one pass."""
