"""Faults put to a store on purpose. The tests run a little of each, and tools/faults a lot."""


class Broken(Exception):
    """A store did not keep a promise."""


def require(condition: object, otherwise: str) -> None:
    if not condition:
        raise Broken(otherwise)
