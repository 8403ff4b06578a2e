"""From the items' attractiveness to the chance that each is bought.

Arrays are (M, n): a column is a buyer.
"""

from collections.abc import Callable

import numpy as np

from qinikit._errors import QiniError
from qinikit._types import Floats

WORLDS = ("max", "product", "exp_decay", "none")
Interference = str | Callable[[Floats], Floats]


def buys_any(appeal: Floats, interference: Interference, decay: float) -> Floats:
    """η: the chance that a buyer buys anything. With no interference, the expected number."""
    if interference == "max":
        return appeal.max(axis=0)
    if interference == "product":
        return 1 - (1 - appeal).prod(axis=0)
    if interference == "none":
        return appeal.sum(axis=0)
    by_buyer = appeal.T.copy()
    if interference == "exp_decay":
        by_buyer.sort(axis=1)
        return np.einsum("nm,m->n", by_buyer, decay ** np.arange(len(appeal), 0, -1))
    assert callable(interference)
    eta = np.asarray(interference(by_buyer), dtype=float)
    if eta.shape != (len(by_buyer),):
        raise QiniError(
            f"The interference function got an array of {by_buyer.shape[0]} buyers × "
            f"{by_buyer.shape[1]} items, and returned the shape {eta.shape}. It must return one "
            "chance for each buyer, as lambda a: a.max(axis=1) does."
        )
    if not ((eta >= 0) & (eta <= 1)).all():
        raise QiniError(
            f"The interference function η must return chances from 0 to 1, but they run from "
            f"{eta.min():.3g} to {eta.max():.3g}. Scale or clip them."
        )
    return eta


def shares(appeal: Floats, temperature: float) -> Floats:
    """Which item a buyer takes, given a purchase: the softmax."""
    weights = np.exp((appeal - appeal.max(axis=0)) / temperature)
    return weights / weights.sum(axis=0)
