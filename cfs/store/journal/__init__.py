"""Metadata on its way to the packs and back: the draft, commits, and replay after a crash."""
