"""Mounting a volume through FUSE: two thin drivers, and the life of the process that serves one."""
