"""Choosing β from the data, for a low error."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
import pandas as pd

from qinikit._core.analysis import CheckedExperiment
from qinikit._core.auto import Fitter
from qinikit._core.cautions import highest_beta
from qinikit._core.curve import pointwise_difference
from qinikit._core.means import ClusterMeans
from qinikit._errors import QiniError
from qinikit.estimators._beta import of_order
from qinikit.estimators._ipw import IPW
from qinikit.estimators._rule import Estimator

#: β is chosen on a grid of its own, so the choice does not depend on n_points.
N_POINTS = 20
#: How many times its own noise a correction's mean square must be. At 2 the bias that it removes
#: just equals the variance that it adds, but a false step costs more than a missed one.
HURDLE = 4
#: The same past an order that showed nothing. A step of two orders adds far more variance.
HURDLE_AFTER_A_GAP = 9

CurveOf = Callable[[Estimator], ClusterMeans]
Rows = list[dict[str, float]]


@dataclass(frozen=True, eq=False)
class Choice:
    rule: str
    beta: int
    table: pd.DataFrame  # one row for each β that was looked at


def choose_beta(rule: str, analysis: CheckedExperiment, fit: Fitter) -> Choice:
    """The highest that any of the call's scores needs."""
    choices = [_choose(rule, analysis, fit, score) for score in range(len(analysis.names.scores))]
    return max(choices, key=lambda choice: choice.beta)


def _choose(rule: str, analysis: CheckedExperiment, fit: Fitter, score: int) -> Choice:
    def curve_of(estimator: Estimator) -> ClusterMeans:
        return fit(estimator, score, N_POINTS).gain

    orders = range(1, min(analysis.largest, highest_beta(analysis)) + 1)
    beta, rows = (_step_up if rule == "auto" else _lowest_mse)(curve_of, orders)
    table = pd.DataFrame(rows)
    return Choice(rule, beta, table.assign(chosen=table["beta"] == beta))


def _mean_square(values: np.ndarray) -> float:
    known = values[1:][~np.isnan(values[1:])]
    return float(np.mean(known**2)) if len(known) else np.nan


def _row(beta: int, curve: ClusterMeans) -> dict[str, float]:
    return {"beta": beta, "auc": curve.area.estimate, "variance": _mean_square(curve.intervals.se)}


def _step_up(curve_of: CurveOf, orders: range) -> tuple[int, Rows]:
    """Go up from β = 1 while one of the next two orders corrects the curve by more than noise."""
    chosen, curve = 1, curve_of(of_order(1))
    rows = [_row(1, curve)]
    for beta in orders[1:]:
        higher = curve_of(of_order(beta))
        step = pointwise_difference(higher, curve).intervals
        correction, noise = _mean_square(step.mean), _mean_square(step.se)
        rows.append(_row(beta, higher) | {"correction": correction, "noise": noise})
        if higher.intervals.mostly_too_few or (curve.identified & ~higher.identified).any():
            break
        if correction > (HURDLE if beta == chosen + 1 else HURDLE_AFTER_A_GAP) * noise:
            chosen, curve = beta, higher
        elif beta == chosen + 2:
            break
    return chosen, rows


def _lowest_mse(curve_of: CurveOf, orders: range) -> tuple[int, Rows]:
    """The paper's rule: variance plus the squared distance from cluster IPW."""
    reference, rows = curve_of(IPW), []
    if not reference.identified[1:].any():
        raise QiniError(
            'beta="mse" measures bias against cluster IPW, which this design does not identify. '
            'Use beta="auto".'
        )
    for beta in orders:
        try:
            curve = curve_of(of_order(beta))
        except QiniError:  # this order's weights overflow, and so will all higher ones
            break
        row = _row(beta, curve)
        squared_bias = _mean_square(curve.intervals.mean - reference.intervals.mean)
        rows.append(row | {"squared_bias": squared_bias, "mse": squared_bias + row["variance"]})
    return int(min(rows, key=lambda row: row["mse"])["beta"]), rows
