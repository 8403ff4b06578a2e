"""Two decorators for the functions that touch rows, so that the same code runs on Dask.

In memory they only call the function. But an argument may be `Partitioned`: a stand-in for a value
that each partition of a large frame has for its own clusters. Then `per_part` gives another
stand-in, and `summed` runs the function on every partition and adds the results up.
"""

import functools
from abc import ABC, abstractmethod
from collections.abc import Callable
from typing import Any, TypeVar, cast

from qinikit._threads import one_thread

Function = TypeVar("Function", bound=Callable[..., Any])


class Partitioned(ABC):
    @abstractmethod
    def run(self, function: Callable[..., Any], arguments: tuple[Any, ...], add: bool) -> Any: ...


def _over_parts(add: bool, function: Function) -> Function:
    @functools.wraps(function)
    def call(*arguments: Any) -> Any:
        for argument in arguments:
            rows = getattr(argument, "experiment", argument)
            if isinstance(rows, Partitioned):
                return rows.run(call, arguments, add)
        with one_thread():
            return function(*arguments)

    return cast(Function, call)


def per_part(function: Function) -> Function:
    """Mark a function whose result is as large as the rows. On Dask, it runs on each partition."""
    return _over_parts(False, function)


def summed(function: Function) -> Function:
    """Mark a function whose results on two sets of clusters add up, as `merged` adds them."""
    return _over_parts(True, function)
