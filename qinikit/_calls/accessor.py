"""`df.qini`."""

import functools
from collections.abc import Callable
from typing import Any

import pandas as pd

from qinikit._calls import experiments


def _method(function: Callable[..., Any]) -> Callable[..., Any]:
    """The function as a method on the accessor's frame. Its help and signature carry over."""

    @functools.wraps(function)
    def method(self: "QiniAccessor", *args: Any, **kwargs: Any) -> Any:
        return function(self._df, *args, **kwargs)

    return method


@pd.api.extensions.register_dataframe_accessor("qini")
class QiniAccessor:
    """Call it for a Qini curve, as `qinikit.qini`; or use `.compare`, `.value` or `.diagnose`."""

    def __init__(self, df: pd.DataFrame) -> None:
        self._df = df

    __call__ = _method(experiments.qini)
    compare = _method(experiments.compare)
    value = _method(experiments.value)
    diagnose = _method(experiments.diagnose)
