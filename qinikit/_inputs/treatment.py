"""Reading a column as treated or untreated."""

from typing import Any

import numpy as np
import pandas as pd

from qinikit._errors import QiniError, listing
from qinikit._frames.column import Column, spell
from qinikit._types import Bools, Numbers


def _arms(column: Column) -> tuple[Numbers, list[Any], list[Any]]:
    """Each row's code, the labels as written, and the labels as spelled."""
    if column.labels is not None:
        codes, labels = column.values, list(column.labels)
    else:
        values = column.values
        if column.missing is not None and not column.missing.all():
            values = np.where(column.missing, values[np.argmin(column.missing)], values)
        codes, uniques = pd.factorize(values, use_na_sentinel=False)
        labels = uniques.tolist()
    return codes, labels, [spell(label) for label in labels]


def _zero_one(column: Column) -> Bools | None:
    if column.labels is not None:
        return None
    ones = column.values == 1
    return ones if np.count_nonzero(ones) == np.count_nonzero(column.values) else None


def read_treatment(column: Column, treated: Any) -> Bools:
    ones = _zero_one(column) if treated is None else None
    if ones is not None and ones.any() and not ones.all():
        return ones
    codes, labels, spelled = _arms(column)
    arms = set(spelled)
    if len(arms) != 2:
        fix = (
            "Keep one treatment and the control. Recode other labels, or drop their rows if they "
            "are totals, units or a repeated header."
            if len(arms) > 2
            else "An experiment needs both treated and untreated units."
        )
        count = "only one arm" if len(arms) == 1 else f"{len(arms):,} arms"
        raise QiniError(
            f"The treatment {column.name} has {count}: {listing(sorted(labels, key=str))}. {fix}"
        )
    if treated is None and arms != {0, 1}:
        labels = sorted(labels, key=str)
        raise QiniError(
            f"The treatment {column.name} has the labels {listing(labels)}. Say which one means "
            f"treated, for example treated={labels[-1]!r}."
        )
    target = 1 if treated is None else spell(treated)
    if not any(target == arm for arm in arms if np.isscalar(target) or type(target) is type(arm)):
        raise QiniError(
            f"treated={treated!r} does not occur in {column.name}. "
            f"Its labels are {listing(sorted(labels, key=str))}."
        )
    return np.array([arm == target for arm in spelled])[codes]


def read_policy(column: Column) -> Bools:
    codes, labels, spelled = _arms(column)
    if not set(spelled) <= {0, 1}:
        raise QiniError(
            f"The policy {column.name} must be 1 for units to treat and 0 for the rest, but has "
            f"{listing(labels, 4)}. Make one from a score with df[score] >= threshold."
        )
    return np.array(spelled, dtype=bool)[codes]
