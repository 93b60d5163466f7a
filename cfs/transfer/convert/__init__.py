"""`cfs convert`: moving a folder's files into a store or back, with no room for a second copy of them all."""
