"""`df.qini`, on frames of pandas, and of Polars and Dask whenever the user imports those."""

import functools
import importlib.abc
import importlib.util
import sys
from collections.abc import Callable
from types import ModuleType
from typing import Any

import pandas as pd

from qinikit._analyses.compare import compare
from qinikit._analyses.curve.call import qini
from qinikit._analyses.diagnose.call import diagnose
from qinikit._analyses.impact.call import impact
from qinikit._analyses.learn.call import learn, split
from qinikit._analyses.spillover import spillover
from qinikit._analyses.value import value


def _method(function: Callable[..., Any]) -> Callable[..., Any]:
    """The function as a method on the accessor's frame. Its help and signature carry over."""

    @functools.wraps(function)
    def method(self: "QiniAccessor", *args: Any, **kwargs: Any) -> Any:
        return function(self._df, *args, **kwargs)

    return method


@pd.api.extensions.register_dataframe_accessor("qini")
class QiniAccessor:
    """Call it, as `qinikit.qini`; or use one of its methods, such as `.compare`."""

    def __init__(self, df: Any) -> None:
        self._df = df

    __call__ = _method(qini)
    compare = _method(compare)
    value = _method(value)
    impact = _method(impact)
    diagnose = _method(diagnose)
    spillover = _method(spillover)
    split = _method(split)
    learn = _method(learn)


def _on_polars(polars: ModuleType) -> None:
    polars.api.register_dataframe_namespace("qini")(QiniAccessor)
    polars.api.register_lazyframe_namespace("qini")(QiniAccessor)


def _on_dask(module: ModuleType) -> None:
    module.DataFrame.qini = property(QiniAccessor)


class _WhenImported(importlib.abc.MetaPathFinder):
    """Runs a function on a module once somebody else has imported it."""

    def __init__(self, waiting: dict[str, Callable[[ModuleType], None]]) -> None:
        self._waiting, self._looking = waiting, False

    def find_spec(self, name: str, path: Any = None, target: Any = None) -> Any:
        if name not in self._waiting or self._looking:
            return None
        self._looking = True
        try:
            spec = importlib.util.find_spec(name)
        finally:
            self._looking = False
        if spec is None or spec.loader is None:
            return spec
        load = spec.loader.exec_module

        def load_and_register(module: ModuleType) -> None:
            load(module)
            if module.__name__ in self._waiting:
                self._waiting.pop(module.__name__)(module)

        spec.loader.exec_module = load_and_register  # type: ignore[method-assign]
        return spec


def _register() -> None:
    waiting = {"polars": _on_polars, "dask.dataframe": _on_dask}
    for name in [name for name in waiting if hasattr(sys.modules.get(name), "DataFrame")]:
        waiting.pop(name)(sys.modules[name])
    if waiting:
        sys.meta_path.insert(0, _WhenImported(waiting))


_register()
