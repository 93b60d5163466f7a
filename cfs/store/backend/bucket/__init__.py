"""Packs in an S3 bucket: written locally, uploaded once sealed, and read back through a cache on the disk."""
