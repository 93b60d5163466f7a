"""Checking a store, mending it, and saying what is lost."""
