"""Cluster labels as the codes 0 … N − 1."""

from collections.abc import Sequence

import numpy as np
import pandas as pd

from qinikit._arrays import Floats, Ints, Numbers
from qinikit._errors import QiniError
from qinikit._inputs.columns import EXACT_INTEGERS, Column, plain_label


def code_clusters(columns: Sequence[Column]) -> tuple[Ints, Numbers | None]:
    """Each row's code, and each code's label; None where codes already follow the labels' order."""
    codes, labels = _code(columns[0])
    for column in columns[1:]:
        inner = _in_label_order(*_code(column))
        outer = _in_label_order(codes, labels)
        both = outer.astype(np.int64) * (int(inner.max()) + 1) + inner
        codes, labels = np.unique(both, return_inverse=True)[1], None
    return codes, labels


def in_label_order(columns: Sequence[Column]) -> Ints:
    """Codes that do not depend on the order of the rows."""
    return _in_label_order(*code_clusters(columns))


def label_draws(keys: Sequence[Numbers], seed: int, purpose: int) -> Floats:
    """Uniform draws that depend on a row's labels alone, however they are stored."""
    hashed = pd.util.hash_array(np.full(len(keys[0]), (8 * seed + purpose) % 2**64, np.uint64))
    for key in keys:
        codes, labels = pd.factorize(key)
        texts = [str(plain_label(label)).removesuffix(" 00:00:00") for label in labels.tolist()]
        own = pd.util.hash_array(np.array(texts, object))[codes]
        hashed = pd.util.hash_array(hashed * np.uint64(31) + own)
    return hashed / 2.0**64


def label_ranks(labels: Numbers) -> Ints:
    try:
        order = np.argsort(labels, kind="stable")
    except TypeError:  # labels of mixed types
        order = np.argsort([repr(label) for label in labels], kind="stable")
    ranks = np.empty(len(order), np.intp)
    ranks[order] = np.arange(len(order))
    return ranks


def _in_label_order(codes: Ints, labels: Numbers | None) -> Ints:
    return codes if labels is None else label_ranks(labels)[codes]


def _code(column: Column) -> tuple[Ints, Numbers | None]:
    values = column.values
    if column.labels is not None:
        return values, column.labels
    low, high = values.min().item(), values.max().item()
    if values.dtype.kind == "f" and max(-low, high) >= 2 / np.finfo(values.dtype).eps:
        raise QiniError(
            f"The cluster {column.name} holds floats as large as {max(-low, high):.3g}, where "
            "different ids round to the same number. Read the ids as text (dtype=str), and "
            "remove infinite ones."
        )
    if values.dtype.kind in "iu" and high - low < 2 * len(values) and high < EXACT_INTEGERS:
        # Ids in a narrow range need no hashing.
        codes = np.subtract(values, low, dtype=np.int64, casting="unsafe")
        codes = codes.astype(np.intp, copy=False)
        used = np.zeros(high - low + 1, bool)
        used[codes] = True
        return (codes if used.all() else (np.cumsum(used) - 1)[codes]), None
    return pd.factorize(values)


def one_per_cluster(values: Numbers, cluster: Ints) -> Numbers | None:
    """Each cluster's value, if its rows all have the same."""
    any_one = np.empty(int(cluster.max()) + 1, values.dtype)
    any_one[cluster] = values
    return any_one if (any_one[cluster] == values).all() else None
