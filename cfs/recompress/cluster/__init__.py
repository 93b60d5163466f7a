"""Recompression on a Dask cluster: this process plans and chooses bases, and the workers read and encode."""
