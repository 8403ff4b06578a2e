"""Two decorators for the functions that touch rows, so that the same code runs on Dask.

In memory they only call the function. But an argument may be `Partitioned`: a stand-in for a value
that each partition of a large frame has for its own clusters. Then `per_partition` gives another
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


def _over_partitions(add: bool, function: Function) -> Function:
    @functools.wraps(function)
    def call(*arguments: Any) -> Any:
        for argument in arguments:
            rows = getattr(argument, "experiment", argument)
            if isinstance(rows, Partitioned):
                return rows.run(call, arguments, add)
        with one_thread():
            return function(*arguments)

    return cast(Function, call)


def per_partition(function: Function) -> Function:
    """Mark a function whose result is as large as the rows. On Dask, it runs on each partition."""
    return _over_partitions(False, function)


def summed(function: Function) -> Function:
    """Mark a function whose results on two sets of clusters add up, as `merged` adds them."""
    return _over_partitions(True, function)
