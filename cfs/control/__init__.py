"""The writer's socket: how other processes reach the one that has a store open for writing."""

from .client import Client, ask
from .protocol import WriterGone
from .server import Server

__all__ = ["Client", "Server", "WriterGone", "ask"]
