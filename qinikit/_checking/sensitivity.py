"""A curve beside those of other assumptions; and what augmentation does for it."""

from contextlib import suppress
from dataclasses import replace

import numpy as np

from qinikit._checking.assumptions import assumptions
from qinikit._errors import QiniError
from qinikit._estimating.cautions import check_suits
from qinikit._estimating.cuts import cut_at
from qinikit._estimating.estimate import fit_at, fit_curve
from qinikit._estimating.fit import Fit
from qinikit._estimating.responses import less_fold_means
from qinikit._inputs.experiment import observed
from qinikit._models.augment import cluster_folds
from qinikit._once import once
from qinikit.estimators._additive import ADDITIVE
from qinikit.estimators._beta import of_order
from qinikit.estimators._ipw import IPW
from qinikit.estimators._rule import Estimator


def _next_orders(estimator: Estimator, largest: int) -> list[Estimator]:
    if estimator.ridge or largest == 1:
        return []
    if estimator.order >= largest:
        return [IPW] if estimator.by_unit else []
    orders = range(int(estimator.order) + 1, min(int(estimator.order) + 2, largest) + 1)
    return [ADDITIVE if order == 1 else of_order(order) for order in orders]


def other_curves(fit: Fit) -> dict[str, Fit]:
    """On the curve's own points: itself, the next two orders, and the table of assumptions."""
    fits = {fit.estimator.name: fit}
    with suppress(QiniError):  # past a limit, or its weights overflow
        for estimator in _next_orders(fit.estimator, fit.analysis.largest):
            check_suits(estimator, fit.analysis)
            fits[estimator.name] = fit_at(fit.analysis, estimator, fit.responses, fit.cuts)
    for row in assumptions(fit):
        if row.fit is not None and row.estimator.name not in fits:
            with suppress(QiniError):  # too many points for a penalised estimator
                fits[row.estimator.name] = fit_curve(
                    fit.analysis, row.estimator, fit.cuts.axis.score, len(fit.fractions) - 1
                )
    return fits


@once
def variance_kept(fit: Fit) -> float:
    """Augmented over plain variance, along the curve. A plain curve is set against centring."""
    analysis, cuts, by_unit = fit.analysis, fit.cuts, fit.estimator.by_unit
    y = observed(analysis.experiment, "outcome", by_unit)
    if fit.augmented:
        plain = [replace(fit.responses[0], values=y, model=None)]
        pair = fit.gain, fit_at(analysis, fit.estimator, plain, cuts).gain
    else:
        fold = cluster_folds(analysis.experiment, 2, analysis.request.seed)
        centred = less_fold_means(analysis.experiment, [y], by_unit, fold, 2)
        cuts = cut_at(analysis, cuts.axis, True, cuts.amounts, cuts.fractions)
        pair = fit_at(analysis, fit.estimator, centred, cuts).gain, fit.gain
    after, before = (float(np.nansum(curve.intervals.se**2)) for curve in pair)
    return after / before if before > 0 else 1.0


def r_squared(fit: Fit) -> float:
    """Of the outcome model, out of fold."""
    experiment, by_unit = fit.analysis.experiment, fit.estimator.by_unit
    y, left = observed(experiment, "outcome", by_unit), fit.responses[0].values
    if not by_unit:
        y, left = experiment.totals(y), experiment.totals(left)
    return float(1 - np.mean(left**2) / y.var()) if y.var() > 0 else 0.0
