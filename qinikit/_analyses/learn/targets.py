"""What is fitted: each unit's effect on its cluster's total, and then diminishing returns."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass

import numpy as np
import pandas as pd

from qinikit._analyses.learn.regressors import Cells, baseline
from qinikit._arrays import Bools, Floats, Ints, Numbers
from qinikit._errors import QiniError
from qinikit.designs._assignment import Assignment

_BINS = 6
_CLUSTERS_PER_TERM = 30
_INSTEAD = "To learn a score, let each cluster draw a share: designs.Saturation([0, 0.25, 0.5, 1])."
WHOLE_CLUSTERS = (
    "This design treats whole clusters, so it cannot show which unit's treatment did the good. "
    "To rank the clusters themselves, sum each into one row, and learn from those with no "
    f"cluster=. {_INSTEAD}"
)
ONE_COUNT = (
    "This design treats one fixed number in each cluster, so treating a unit always means not "
    f"treating another. It cannot show what a unit adds to the total. {_INSTEAD}"
)
#: Rate × the typical dose of treating all.
_BENDS = (0.25, 0.5, 1, 1.5, 2, 3, 4, 6, 8, 12)
#: A bend must lower the squared error by this many variances: two standard errors.
_EVIDENCE = 4


# Step 1: for each unit, a number whose mean is its effect on the cluster's total.
#
# With z = W − p and Σ the design's covariance of a cluster's treatments, it is Σ⁻¹z times the
# cluster's residual total. Zhang and Imai (2023, arXiv 2311.02467) have this for coins.


def contrasts(assignment: Assignment) -> tuple[Floats, Floats, Floats]:
    """By arm and unit: z, Σ⁻¹z, and one over that one's variance; 0 where Σ has no inverse."""
    experiment = assignment.experiment
    ones = np.ones(experiment.n_units)
    if experiment.arm is not None:  # drawn for each unit, so an arm is set against the control
        p = np.array([chance * ones for chance in assignment.arm_chances()])
        got = experiment.arm == np.arange(len(p))[:, None]
        return (got - p)[1:], (got / p)[1:] - got[0] / p[0], 1 / (1 / p[1:] + 1 / p[0])
    p, pairs, cluster = (
        assignment.propensity * ones,
        assignment.pair_covariance(),
        experiment.cluster,
    )
    z, v, size = experiment.treated - p, p * (1 - p), experiment.sizes[cluster]
    c = 0 * ones if pairs is None else np.where(size > 1, pairs[cluster], 0)
    # Σ has two eigenvalues: for who is treated, and for how many.
    who, how_many = v - c, v + (size - 1) * c
    known = np.minimum(who, how_many) > 1e-6
    if known.mean() < 0.5:
        raise QiniError(WHOLE_CLUSTERS if np.median(who) <= 1e-6 else ONE_COUNT)
    who, how_many = np.where(known, who, 1), np.where(known, how_many, 1)
    solved = (z - c * experiment.totals(z)[cluster] / how_many) / who
    return z[None], (known * solved)[None], (known * who / (1 - c / how_many))[None]


def _cluster_sums(features: pd.DataFrame, cluster: Ints, n: int) -> list[Numbers]:
    """Of each feature; then, as far as the clusters allow, of its being above some quantiles."""
    columns = [features[name].to_numpy() for name in features]
    sums, room = [np.bincount(cluster, x - x.mean()) for x in columns], n // _CLUSTERS_PER_TERM
    for x in columns if room >= _BINS * len(columns) else []:
        cuts = np.unique(np.quantile(x, np.arange(1, _BINS) / _BINS))
        if len(cuts) > 2:
            sums += [np.bincount(cluster, x > cut) for cut in cuts]
    return sums[:room]


def least_squares(columns: Sequence[Numbers], y: Floats) -> tuple[Floats, Floats]:
    """The slopes and the residuals, with an intercept."""
    x = np.column_stack(columns).astype(float)
    x -= x.mean(axis=0)
    scale = np.sqrt(np.einsum("nk,nk->k", x, x))
    scale[scale < 1e-9] = np.inf
    x /= scale
    slopes = np.linalg.lstsq(x.T @ x, x.T @ y, rcond=1e-10)[0]
    return slopes / scale, y - y.mean() - x @ slopes


def targets(
    total: Floats,
    cluster: Ints,
    features: pd.DataFrame,
    cells: Iterable[Cells],
    z: Floats,
    solved: Floats,
) -> tuple[Floats, Floats]:
    """Each arm's target; and the totals less what the covariates predict.

    The mean effect is taken out of the totals and put back afterwards, which only removes noise.
    """
    counts = [np.bincount(cluster, own) for own in z]
    before = [np.bincount(cluster) * 1.0, *_cluster_sums(features, cluster, len(total))]
    slopes, residual = least_squares(counts + before, total)
    for own in cells:  # least squares, as levels that always come together would count twice
        residual = least_squares([baseline(own, residual)], residual)[1]
    mean_effects = slopes[: len(z)]
    return mean_effects[:, None] + solved * residual[cluster], residual + mean_effects @ counts


# Step 2: let returns diminish.
#
# A cluster's dose is the sum of its treated units' positive effects, and its total rises as scale ×
# (1 − e^(−rate × dose)) / rate. At a rate of 0 that is a line, and effects add up.


@dataclass(frozen=True)
class Returns:
    rate: float = 0.0
    scale: float = 1.0

    def gain(self, dose: Floats) -> Floats:
        return -self.scale * np.expm1(-self.rate * dose) / self.rate if self.rate else dose

    def scores(self, effects: Floats, cluster: Ints) -> Floats:
        """(arms, n): what a unit adds once the better ones of its cluster have their best arms."""
        if not self.rate:
            return effects
        best = np.maximum(effects.max(axis=0), 0)
        order = np.lexsort([-best, cluster])
        own, group = best[order], cluster[order]
        opens = np.append(True, np.diff(group) != 0)
        # Equal units share what they add together, so that the rows' order cannot matter.
        first = np.flatnonzero(opens | np.append(True, np.diff(own) != 0))
        count = np.diff(first, append=len(own))
        before = _before(count * own[first], opens[first])
        added = (self.gain(before + count * own[first]) - self.gain(before)) / count
        kept = np.empty(len(best))
        kept[order] = np.repeat(added, count) / np.where(own > 0, own, 1)
        return np.where(effects > 0, effects * kept, effects)


def _before(doses: Floats, opens: Bools) -> Floats:
    """The sum of the earlier doses of the same cluster, rounded alike whatever others are there."""
    return pd.Series(doses).groupby(np.cumsum(opens)).cumsum().to_numpy() - doses


def fit_returns(total: Floats, cluster: Ints, effects: Floats, z: Floats, got: Numbers) -> Returns:
    """All by arm and unit: out-of-fold `effects`, whether it `got` the arm, and got − chance."""

    def summed(values: Numbers) -> Floats:
        return np.bincount(cluster, values.sum(axis=0)).astype(float)

    good = np.maximum(effects, 0)
    dose, expected = summed(got * good), summed((got - z) * good)
    typical = np.bincount(cluster, good.max(axis=0)).mean()
    if not typical:
        return Returns()
    # Clusters with larger doses on offer may differ anyway, which must not pass for a bend.
    controls = [expected, expected**2, summed(good**2), summed(z * (effects - good))]

    def error(returns: Returns) -> tuple[float, Returns]:
        slopes, left = least_squares([returns.gain(dose), *controls], total)
        return float(left @ left), Returns(returns.rate, float(slopes[0]))

    line = error(Returns())[0]
    least, best = min((error(Returns(bend / typical)) for bend in _BENDS), key=lambda x: x[0])
    return best if best.scale > 0 and line - least > _EVIDENCE * least / len(total) else Returns()
