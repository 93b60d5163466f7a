"""Scripts for people who work on cfs. Nothing here is installed."""
