"""The stand-ins that `per_partition` and `summed` look for, and how a sum over them is run."""

import secrets
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial, reduce
from typing import Any
from weakref import WeakKeyDictionary

import dask
import numpy as np
import pandas as pd

from qinikit._arrays import merged
from qinikit._core.responses import Response
from qinikit._errors import QiniError
from qinikit._inputs.experiment import Experiment, Names
from qinikit._inputs.rows import Missing
from qinikit._partitions import Partitioned
from qinikit.designs._assignment import Assignment


@dataclass(frozen=True, eq=False)
class Piece:
    """What a worker keeps of one partition."""

    experiment: Experiment | None
    ids: pd.DataFrame | None  # each cluster's label
    left_out: tuple[int, int, int] = (0, 0, 0)
    missing: Missing | None = None


@dataclass(frozen=True, eq=False)
class Recipe:
    """How a worker makes a value. It holds no rows, so it can travel."""

    token: Any  # within one task, each is made once
    function: Any = None
    arguments: tuple[Any, ...] = ()


EXPERIMENT, IDS = Recipe("experiment"), Recipe("ids")


@dataclass(eq=False)
class Lazy(Partitioned):
    recipe: Recipe
    partitions: "Partitions"

    def run(self, function: Callable[..., Any], arguments: tuple[Any, ...], add: bool) -> Any:
        recipe = Recipe(secrets.token_hex(8), function, tuple(map(_for_workers, arguments)))
        if not add:
            return Lazy(recipe, self.partitions)
        if not self.partitions.reachable:
            raise QiniError(
                "This needs the rows, and the Dask cluster that held them has closed. to_frame() "
                "still has the curve. For more, estimate it again on a running cluster."
            )
        return sum_over(partial(_on_piece, recipe), self.partitions.pieces)


class Partitions(Lazy):
    """Stands in for an `Experiment`: of one score and two arms, with no costs known beforehand."""

    arm, small_strata, scores = None, None, (None,)
    covariates: dict[str, Any] = {}
    expected_costs: dict[int, Any] = {}

    def __init__(self, pieces: list[Any], names: Names, propensity: Any, shape: Any) -> None:
        self.recipe, self.pieces, self.names, self.propensity = (
            EXPERIMENT,
            pieces,
            names,
            propensity,
        )
        self.n_clusters, self.n_units = shape

    @property
    def partitions(self) -> "Partitions":  # type: ignore[override]
        return self

    @property
    def reachable(self) -> bool:
        futures = (task for piece in self.pieces for task in dict(piece.dask).values())
        clients = (getattr(future, "client", None) for future in futures)
        return all(
            client.status == "running" and getattr(client.cluster, "workers", True) != {}
            for client in clients
            if client is not None
        )


#: An object's id would not do: a recipe outlives it.
_TOKENS: WeakKeyDictionary[Any, str] = WeakKeyDictionary()


def _with(thing: Any, name: str, value: Any) -> Any:
    return replace(thing, **{name: value})


def _for_workers(argument: Any) -> Any:
    """A recipe in place of a stand-in, or of what holds one."""
    for kind, name in ((Assignment, "experiment"), (Response, "values")):
        if isinstance(argument, kind):
            rest, held = _with(argument, name, None), getattr(argument, name).recipe
            return Recipe(
                _TOKENS.setdefault(argument, secrets.token_hex(8)), _with, (rest, name, held)
            )
    return argument.recipe if isinstance(argument, Lazy) else argument


def _made(recipe: Any, known: dict[Any, Any]) -> Any:
    if not isinstance(recipe, Recipe):
        return recipe
    if recipe.token not in known:
        known[recipe.token] = recipe.function(*(_made(x, known) for x in recipe.arguments))
    return known[recipe.token]


def _on_piece(recipe: Recipe, piece: Piece) -> Any:
    if piece.experiment is None:
        return None
    experiment = replace(piece.experiment, cluster=piece.experiment.cluster.astype(np.intp))
    return _made(recipe, {EXPERIMENT.token: experiment, IDS.token: piece.ids})


def _merge(*summaries: Any) -> Any:
    return reduce(merged, summaries)


def sum_over(function: Callable[[Any], Any], pieces: list[Any]) -> Any:
    # In a closure, so that Dask does not look for its own collections inside the function.
    task = dask.delayed(lambda piece: [function(piece)], pure=False)
    level = [task(piece) for piece in pieces]
    while len(level) > 1:
        level = [
            dask.delayed(_merge, pure=False)(*level[i : i + 8]) for i in range(0, len(level), 8)
        ]
    return level[0].compute()[0]
