"""cfs: a transparent compressed filesystem."""

__version__ = "1.0.0"
