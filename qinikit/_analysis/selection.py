"""Choosing β from the data."""

from dataclasses import dataclass

import numpy as np
import pandas as pd

from qinikit._analysis.fit import Plan, Track, track_of
from qinikit._errors import QiniError
from qinikit._models.augment import Response
from qinikit._uncertainty.paired import pointwise_difference
from qinikit.estimators._beta import of_order
from qinikit.estimators._ipw import IPW
from qinikit.estimators._registry import highest_beta

#: β is chosen on a grid of its own, so the choice does not depend on n_points.
N_POINTS = 20
#: How many times its own noise a correction's mean square must be. At 2 the bias that it removes
#: just equals the variance that it adds, but a false step costs more than a missed one. In
#: simulations kept apart from those in tutorials/reference/uncertainty.md, 4 and 5 had the best
#: median error among 2 to 5, and 4 the better worst case.
HURDLE = 4


@dataclass(frozen=True, eq=False)
class Choice:
    rule: str
    beta: int
    table: pd.DataFrame  # one row for each β that was looked at


def choose_beta(rule: str, plan: Plan, response: Response) -> Choice:
    largest = int(plan.experiment.sizes.max())
    orders = range(1, min(largest, highest_beta(largest)) + 1)
    beta, rows = (_step_up if rule == "auto" else _lowest_mse)(plan, response, orders)
    table = pd.DataFrame(rows)
    return Choice(rule, beta, table.assign(chosen=table["beta"] == beta))


def _row(beta: int, track: Track) -> dict[str, float]:
    variance = float(np.mean(track.spread.se[1:] ** 2))
    return {"beta": beta, "auc": track.area.estimate, "variance": variance}


def _step_up(plan: Plan, response: Response, orders: range) -> tuple[int, list[dict[str, float]]]:
    """Start at β = 1, and go up while the next order's paired correction clears its noise."""
    track = track_of(plan, of_order(1), response)
    rows = [_row(1, track)]
    for beta in orders[1:]:
        higher = track_of(plan, of_order(beta), response)
        step = pointwise_difference(higher, track)
        correction, noise = (float(np.mean(a[1:] ** 2)) for a in (step.mean, step.se))
        rows.append(_row(beta, higher) | {"correction": correction, "noise": noise})
        if correction <= HURDLE * noise or higher.spread.mostly_thin:
            return beta - 1, rows
        track = higher
    return orders[-1], rows


def _lowest_mse(
    plan: Plan, response: Response, orders: range
) -> tuple[int, list[dict[str, float]]]:
    """The paper's rule: variance plus the squared distance from cluster IPW."""
    reference = track_of(plan, IPW, response).spread.mean
    rows = []
    for beta in orders:
        try:
            track = track_of(plan, of_order(beta), response)
        except QiniError:  # this order's weights overflow, and so will all higher ones
            break
        row = _row(beta, track)
        squared_bias = float(np.mean((track.spread.mean - reference)[1:] ** 2))
        rows.append(row | {"squared_bias": squared_bias, "mse": squared_bias + row["variance"]})
    return int(min(rows, key=lambda row: row["mse"])["beta"]), rows
