"""The errors that cfs reports."""


class CfsError(Exception):
    """An error whose message is shown to the user with no traceback."""
