"""Reading a Dask frame, partition by partition, as a pandas frame is read."""

import secrets
from collections import Counter
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import dask
import numpy as np
import pandas as pd

from qinikit._arrays import Floats
from qinikit._dask.folds import hashed_labels
from qinikit._dask.partitions import Partitions, Piece, sum_over
from qinikit._errors import QiniError
from qinikit._inputs.attrition import attrition_cautions, loss_sums
from qinikit._inputs.expressions import acts_row_by_row
from qinikit._inputs.reading import check_several_clusters, experiment_of
from qinikit._inputs.request import Request
from qinikit._inputs.roles import Roles
from qinikit._inputs.rows import Missing, complete_rows, named_rows
from qinikit._inputs.scope import NoRows
from qinikit._inputs.treatment import Arms, labels_in, name_arms
from qinikit._support import Option, check

#: Rows in a partition after the shuffle: what a worker of 2 GB handles with room to spare.
ROWS = 1_000_000
_KEY = "_qinikit_cluster_"


@dataclass(frozen=True, eq=False)
class _PieceWithLosses(Piece):
    losses: Floats | None = None  # see `loss_sums`


def _check(roles: Roles) -> None:
    for code in (code for role in roles.specs for code in roles[role]):
        if not acts_row_by_row(code, roles.scope):
            raise QiniError(
                f"`{roles.scope.written(code)}` is not supported on a Dask frame, as it may depend "
                "on other rows, and each partition sees only its own. Make it a column first."
            )


def _unwarned(roles: Roles) -> Roles:
    """A copy to collect one partition's cautions in."""
    return replace(roles, scope=replace(roles.scope, cautions=[]))


def _labels(roles: Roles, partition: pd.DataFrame) -> tuple[set[Any], int, set[str]]:
    """The treatment's labels, and the number of rows."""
    try:
        column = named_rows(partition, _unwarned(roles)).columns[roles["treatment"][0]]
    except NoRows:
        return set(), 0, set()
    empty = column.missing is not None and column.missing.all()
    return set() if empty else set(labels_in(column)[:200]), len(partition), {column.name}


def _with_key(ids: list[Any], count: int, partition: pd.DataFrame) -> pd.DataFrame:
    key = hashed_labels(partition[ids]) % count if len(partition) else np.zeros(0)
    return partition.assign(**{_KEY: key.astype(np.int32)})


def _read(roles: Roles, request: Request, arms: Arms, partition: pd.DataFrame) -> Piece:
    try:
        return _read_rows(_unwarned(roles), request, arms, partition)
    except Missing as missing:
        return Piece(None, None, missing=missing)
    except QiniError as error:
        raise QiniError(f"{error} (Any figures here are of one partition of the frame.)") from None


def _read_rows(roles: Roles, request: Request, arms: Arms, partition: pd.DataFrame) -> Piece:
    try:
        named = named_rows(partition, roles)
    except NoRows:
        return Piece(None, None, (len(partition), 0, 0))
    try:
        rows = complete_rows(named, roles, request, arms)
    except NoRows:
        return Piece(None, None, (0, len(partition), 0))
    experiment = experiment_of(rows, roles, request, arms)
    first = experiment.per_cluster(np.arange(experiment.n_units))
    columns = [rows.columns[code] for code in roles["cluster"]]
    ids = [c.values[first] if c.labels is None else c.labels[c.values[first]] for c in columns]
    small: Any = experiment.cluster.astype(np.int32)  # widened again for each task
    return _PieceWithLosses(
        replace(experiment, cluster=small, labels=None),
        pd.DataFrame(dict(enumerate(ids))),
        rows.left_out,
        losses=None if request.missing == "raise" else loss_sums(named, rows, roles, arms, True),
    )


def _first_look(piece: Piece) -> Any:
    experiment = piece.experiment
    if experiment is None:
        missing = piece.missing and (piece.missing.counts, {piece.missing.fix})
        return {}, np.array([*piece.left_out, 0, 0]), {}, missing, None
    p = experiment.propensity
    found = {secrets.token_hex(8): (experiment.names, 0.5 if isinstance(p, np.ndarray) else p)}
    counts = np.array([*piece.left_out, experiment.n_clusters, experiment.n_units])
    return found, counts, Counter(experiment.names.cautions), None, getattr(piece, "losses", None)


def read_partitions(df: Any, roles: Roles, request: Request) -> Any:
    """Read a Dask frame as `read_experiment` reads others. The result stands in for the rows."""
    _check(roles)
    df = df[list(roles.scope.columns.values())]
    labels, n_rows, shown = sum_over(partial(_labels, roles), df.to_delayed())
    if not labels:
        raise NoRows(" with a treatment")
    arms = name_arms(shown.pop(), list(labels), request.treated, request.control, False)
    if len(arms.labels) > 2:
        check(roles.options, Option.ARMS)
    count = max(-(-n_rows // ROWS), min(df.npartitions, 8))
    if ids := [roles.scope.columns[code] for code in roles["cluster"]]:
        meta = df._meta.assign(**{_KEY: np.int32(0)})
        keyed = df.map_partitions(
            partial(_with_key, ids, 64 * count), meta=meta, clear_divisions=True
        )
        df = keyed.shuffle(_KEY, npartitions=count, ignore_index=True)
    read = dask.delayed(lambda partition: _read(roles, request, arms, partition), pure=False)
    pieces = list(dask.persist(*map(read, df.to_delayed())))

    found, counts, cautions, missing, losses = sum_over(_first_look, pieces)
    if missing:
        raise Missing(missing[0], min(missing[1]))
    if not found:
        raise NoRows(" left once those with missing values go")
    names, propensity = next(iter(found.values()))
    # A value that only some partitions lack is no slip; and one caution of each kind is enough.
    times = Counter((c.kind, c.about) for c in Counter(cautions).elements())
    kinds = {
        (c.kind, c.about): c
        for c in sorted(cautions, key=str)
        if c.kind != "absent value" or times[c.kind, c.about] >= len(found)
    }
    names = replace(
        names,
        dropped=tuple(counts[:3].tolist()),
        cautions=(*roles.scope.cautions, *kinds.values()),
        roles=replace(roles, scope=roles.scope.for_new_rows()),
    )
    lost = attrition_cautions(names, int(counts[4]), losses)
    names = replace(names, cautions=(*names.cautions, *lost))
    check_several_clusters(counts[3], names)
    return Partitions(pieces, names, propensity, counts[3:].tolist())
