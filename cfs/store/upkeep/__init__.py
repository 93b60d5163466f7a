"""Keeping a store small and safe: checkpoints, second copies, compaction, and room on the disk."""
