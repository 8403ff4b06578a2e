"""Work that is done when it is first needed, and only once."""

from collections.abc import Callable
from functools import wraps
from typing import Any, Generic, TypeVar

Owner = TypeVar("Owner")
Result = TypeVar("Result")


def once(work: Callable[[Owner], Result]) -> Callable[[Owner], Result]:
    """Keep a function's result on its one argument, as `cached_property` does for a method.

    It is for work that belongs to one object, but is written in another module than its class.
    """

    @wraps(work)
    def cached(owner: Owner) -> Result:
        if work.__name__ not in vars(owner):
            vars(owner)[work.__name__] = work(owner)
        return vars(owner)[work.__name__]

    return cached


class Deferred(Generic[Result]):
    """A result that is worked out when it is first read. It is saved and copied as worked out."""

    def __init__(self, work: Callable[[], Result]) -> None:
        self._work: Callable[[], Result] | None = work

    def read(self) -> Result:
        if self._work is not None:
            self._result = self._work()
            self._work = None  # this lets go of the data that it was worked out from
        return self._result

    def __getstate__(self) -> dict[str, Any]:
        self.read()
        return vars(self)
