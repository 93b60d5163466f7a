"""What `cfs status` finds out about a volume."""
