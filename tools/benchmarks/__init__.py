"""cfs beside its peers. A suite is a module with `add_arguments(parser)` and `run(args)`."""


class BenchError(Exception):
    """Something a benchmark needs is missing or failed. The message is shown with no traceback."""
