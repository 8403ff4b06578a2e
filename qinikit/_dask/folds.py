"""Folds of clusters that are spread over partitions."""

import secrets
from dataclasses import replace
from typing import Any

import dask
import numpy as np
import pandas as pd

from qinikit._arrays import Ints, Numbers
from qinikit._core.augmentation import cluster_folds, draw_folds
from qinikit._dask.partitions import IDS, Lazy, Partitions, Piece
from qinikit._errors import is_number
from qinikit._inputs.clusters import label_ranks
from qinikit._inputs.columns import to_column
from qinikit._inputs.experiment import Experiment
from qinikit._partitions import per_partition, summed

#: Up to this many clusters their labels are collected, so that the folds are those of pandas.
MOST_LABELS = 2_000_000


def hashed_labels(ids: pd.DataFrame) -> Numbers:
    """A hash of each row's cluster label that does not depend on how its partition stores it."""
    plain = {}
    for index, (_, series) in enumerate(ids.items()):
        column = to_column("", series)
        if column.labels is None:
            plain[index] = pd.util.hash_array(column.values.astype(np.float64) + 0.0)
        else:
            texts = np.array([str(label) for label in column.labels], object)
            numbers = [float(x) if is_number(x) else np.nan for x in column.labels]
            hashes = (pd.util.hash_array(x) for x in (texts, np.add(numbers, 0.0)))
            plain[index] = np.where(np.isnan(numbers), *hashes)[column.values]
    return pd.util.hash_pandas_object(pd.DataFrame(plain), index=False).to_numpy()


def _folds(partitions: Any, folds: int, seed: int) -> Ints:
    ids: Any = Lazy(IDS, partitions)
    if partitions.n_clusters > MOST_LABELS or partitions.names.cluster is None:
        return _hashed_folds(partitions, ids, folds, seed)
    # Each piece keeps its own clusters' folds, so that the labels travel only once.
    labels = pd.concat(_collected(ids).values()).drop(columns="fold", errors="ignore")
    order = np.lexsort([_ranks(labels[column]) for column in labels.columns[::-1]])
    drawn = draw_folds(len(labels), folds, seed).astype(np.int32)
    by_label = pd.Series(drawn, pd.MultiIndex.from_frame(labels.iloc[order]))
    known, mark = dask.delayed(by_label, traverse=False), dask.delayed(_with_folds, pure=False)
    partitions.pieces = list(dask.persist(*(mark(known, piece) for piece in partitions.pieces)))
    return _kept_folds(ids)


cluster_folds.register(Partitions, _folds)


@per_partition
def _hashed_folds(experiment: Experiment, ids: pd.DataFrame, folds: int, seed: int) -> Ints:
    if not ids.shape[1]:  # each row is a cluster, and has no label
        return np.random.default_rng([seed, 2]).permutation(experiment.n_clusters) % folds
    return (pd.util.hash_array(hashed_labels(ids) + np.uint64(seed % 2**63)) % folds).astype(
        np.intp
    )


@summed
def _collected(ids: pd.DataFrame) -> dict[str, pd.DataFrame]:
    return {secrets.token_hex(8): ids}


def _ranks(labels: pd.Series) -> Ints:
    codes, uniques = pd.factorize(labels.to_numpy())
    return label_ranks(uniques)[codes]


def _with_folds(known: pd.Series, piece: Piece) -> Piece:
    if piece.ids is None:
        return piece
    labels = pd.MultiIndex.from_frame(piece.ids.drop(columns="fold", errors="ignore"))
    return replace(piece, ids=piece.ids.assign(fold=known.reindex(labels).to_numpy()))


@per_partition
def _kept_folds(ids: pd.DataFrame) -> Ints:
    return ids["fold"].to_numpy()
