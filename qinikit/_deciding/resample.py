"""The cluster bootstrap. Unlike the closed forms, it ranks the units anew each time."""

from collections.abc import Iterator
from contextlib import suppress
from dataclasses import replace
from functools import partial

import numpy as np

from qinikit._deciding import budget as search
from qinikit._engine.axis import Axis, axes_of
from qinikit._engine.upgrades import upgrades_of
from qinikit._errors import QiniError
from qinikit._estimating.fit import Fit
from qinikit._estimating.weighting import mean_gains
from qinikit._limits import MAX_RESAMPLED_POINTS, MAX_RESAMPLED_ROWS, MAX_RESAMPLES
from qinikit._progress import progress
from qinikit._support import Option, check
from qinikit._types import Floats
from qinikit.designs._bind import bind_design


def _resamples(fit: Fit, n_resamples: int, seed: int) -> Iterator[tuple[search.Gains, Axis, int]]:
    """Each one's gains, axis and number of units.

    Estimated chances are fitted again. Models of covariates and penalties stay.
    """
    analysis, first, rng = fit.analysis, fit.analysis.assignment, np.random.default_rng([seed, 4])
    experiment, axis = analysis.experiment, fit.cuts.axis
    for _ in progress(range(n_resamples), n_resamples, "Resampling clusters"):
        drawn = rng.integers(experiment.n_clusters, size=experiment.n_clusters)
        sample, rows = experiment.take(experiment.cluster_order[drawn])
        assignment = replace(first, experiment=sample)
        if first.estimated:
            # A resample may lack an arm, and then keeps the first estimate.
            with suppress(QiniError):
                again = bind_design(sample, analysis.request.design)
                usable = again.chances is None or again.chances.min() > 0
                same_kind = [d.fixed for d in again.designs] == [d.fixed for d in first.designs]
                assignment = again if usable and same_kind else assignment
        request = replace(analysis.request, seed=int(rng.integers(2**32)))
        other = replace(analysis, assignment=assignment, request=request)
        responses = [replace(r, values=r.values[rows]) for r in fit.responses]
        if axis.by_spend:
            own = replace(axis, upgrades=upgrades_of(sample, axis.score, True))
        else:
            own = axes_of(sample)[axis.score]
        yield partial(mean_gains, other, fit.estimator, responses, own), own, sample.n_units


def resample(fit: Fit, n_resamples: int, seed: int) -> tuple[Floats, Floats]:
    """Gains and budgets, each (n_resamples, K + 1)."""
    n_units, n_points = fit.analysis.n_units, len(fit.fractions)
    most = min(MAX_RESAMPLES, MAX_RESAMPLED_ROWS // n_units, MAX_RESAMPLED_POINTS // n_points)
    check(fit.analysis.names.options, Option.BOOTSTRAP)
    if n_resamples > most:
        raise QiniError(
            f"{n_resamples:,} resamples of {n_units:,} rows at {n_points - 1:,} points "
            f"are past the limit, which is {most:,} here. Use fewer, or the closed forms in "
            "to_frame() and band()."
        )
    draws = np.empty((2, n_resamples, n_points))
    draws[1] = fit.budget
    for index, (gains, axis, _) in enumerate(_resamples(fit, n_resamples, seed)):
        means = gains(axis.grid(n_points - 1))
        draws[: len(means), index] = means
    return draws[0], draws[1]


def resample_at(
    fit: Fit, n_resamples: int, seed: int, fraction: float, budget: float | None
) -> Floats:
    """The same resamples' gains at one fraction, or where each first spends an estimated budget."""
    found = []
    for gains, axis, n_units in _resamples(fit, n_resamples, seed):
        amount = axis.amounts(np.array([fraction]))[0]
        if budget:
            grid = axis.grid(search.FIRST_GRID)
            path = search.search(gains, axis, n_units, (grid, gains(grid)[1]), budget)
            amount = search.first_crossing(path, budget)
        found.append(gains(np.array([0, amount]))[0, 1])
    return np.array(found)
