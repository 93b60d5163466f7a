"""cfs: a transparent compressed filesystem. docs/python-api.md describes what is public."""

from .errors import CfsError, Damaged, StoreInUse

__version__ = "1.0.0"
__all__ = ["CfsError", "Damaged", "Filesystem", "StoreInUse", "codecs", "create", "open"]

TYPE_CHECKING = False  # as typing's, which takes longer to import than all of this
if TYPE_CHECKING:
    from . import codecs
    from .api import Filesystem, create, open
else:

    def __getattr__(name):
        """Load the rest on first use, so that importing cfs, as every command does, stays instant."""
        import importlib

        if name not in __all__:
            raise AttributeError(f"module 'cfs' has no attribute {name!r}")
        if name == "codecs":
            return importlib.import_module(".codecs", __name__)
        return getattr(importlib.import_module(".api", __name__), name)

    def __dir__():
        return [*__all__, "__version__"]
