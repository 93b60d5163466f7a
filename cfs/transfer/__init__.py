"""Moving a tree into a store and out of one with no FUSE, and foretelling what that comes to."""
