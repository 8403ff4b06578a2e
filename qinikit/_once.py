"""A cache for work that belongs to one object, but is written in another module than its class."""

from collections.abc import Callable
from functools import wraps
from typing import TypeVar

Owner = TypeVar("Owner")
Result = TypeVar("Result")


def once(work: Callable[[Owner], Result]) -> Callable[[Owner], Result]:
    """Keep a function's result on its one argument, as `cached_property` does for a method."""

    @wraps(work)
    def cached(owner: Owner) -> Result:
        if work.__name__ not in vars(owner):
            vars(owner)[work.__name__] = work(owner)
        return vars(owner)[work.__name__]

    return cached
