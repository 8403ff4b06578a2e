"""Direct and spillover effects in a two-stage experiment (Hudgens and Halloran 2008).

A group's mean at a share is a weighted mean of the clusters' own means for that group. Errors come
from the spread between clusters.

Under fixed counts, every cluster has the same weight. Under coins that would be wrong: a cluster
with few treated units gives each of them few treated neighbours, and would count them too much.
So there a cluster counts by the share of its units that are in the group (Hájek's estimator).
"""

from dataclasses import dataclass
from itertools import combinations
from typing import Any

import numpy as np
import pandas as pd

from qinikit._errors import Caution, QiniError
from qinikit._estimating.analysis import Analysis
from qinikit._inputs.experiment import observed
from qinikit._types import Bools, Floats, Ints
from qinikit._uncertainty.intervals import student_quantile
from qinikit.designs._assignment import cluster_strata
from qinikit.designs._tally import SHARES_ARE_MET

GROUPS = ("treated", "untreated", "all", "ineligible")
#: Each effect between two shares: whose mean at the higher one, less whose at the lower one.
BETWEEN = {
    "spillover_untreated": ("untreated", "untreated"),
    "spillover_treated": ("treated", "treated"),
    "spillover_ineligible": ("ineligible", "ineligible"),
    "total": ("treated", "untreated"),
    "overall": ("all", "all"),
}


@dataclass(frozen=True, eq=False)
class Mean:
    value: float
    influence: Floats  # (N,) each cluster's part in its error
    n: int  # clusters

    @property
    def variance(self) -> float:
        return float(self.influence @ self.influence) * self.n / max(self.n - 1, 1)


def _mean(values: Floats, weights: Floats) -> Mean:
    n = int(np.count_nonzero(weights))
    if n < 2:
        return Mean(np.nan, 0 * weights, n)
    weights, values = weights / weights.sum(), np.where(weights > 0, values, 0)
    return Mean(float(weights @ values), weights * (values - weights @ values), n)


def _standing_in(weights: Floats, sizes: Ints, seen: Bools) -> Floats:
    """A cluster with nobody in a group leaves its weight to the others of its size.

    Or else the groups would be compared on clusters of different sizes.
    """
    wanted, present = (np.bincount(sizes, w)[sizes] for w in (weights, weights * seen))
    return np.divide(weights * seen * wanted, present, out=0 * weights, where=present > 0)


def _cluster_weights(analysis: Analysis, stratum: Ints | None, drawn: Floats) -> Floats:
    """Sampling weights, scaled so that each share stands for all strata alike."""
    weights = analysis.experiment.unit_weights
    weights = np.ones(len(drawn)) if weights is None else analysis.experiment.shared(weights)
    if stratum is None:
        return weights
    shares, share = np.unique(drawn, return_inverse=True)
    cell = stratum * len(shares) + share
    cells = np.bincount(cell, weights, len(shares) * (stratum.max() + 1))
    if not cells.all():
        raise QiniError(
            f"Some of the strata {analysis.names.strata!r} lack a share, so the shares cannot be "
            "compared across all of them. Run it on the strata that have every share."
        )
    return weights * np.bincount(stratum, weights)[stratum] / cells[cell]


def spillovers(analysis: Analysis) -> tuple[pd.DataFrame, pd.DataFrame, list[Caution]]:
    """The effects, the groups' means at each share, and cautions."""
    experiment, names, designs = analysis.experiment, analysis.names, analysis.assignment.designs
    if names.cluster is None or analysis.assignment.several_arms:
        raise QiniError("Spillovers need the cluster, and a treatment with two arms.")
    if experiment.saturation is None:
        raise QiniError(
            "Spillovers compare clusters that drew different shares, so they need the column of "
            "those shares: pass saturation=, or put saturation(...) in the formula."
        )
    y, sizes, k = observed(experiment, "outcome", True), experiment.sizes, experiment.counts
    rows = np.round(experiment.row_counts)
    members: dict[str, Any] = dict(zip(GROUPS, (k, sizes - k, rows, rows - sizes), strict=True))
    parts = (
        y * experiment.treated,
        y * ~experiment.treated,
        experiment.outcome,
        experiment.outcome - y,
    )
    totals = map(experiment.totals, parts)
    means = {g: total / np.maximum(members[g], 1) for g, total in zip(GROUPS, totals, strict=True)}
    if names.cluster_outcome:  # only the overall effect is known
        members |= dict.fromkeys(set(GROUPS) - {"all"}, 0 * k)
    drawn = experiment.shared(experiment.saturation)
    stratum = cluster_strata(experiment, analysis.assignment.strata)
    shares, weights = np.unique(drawn).tolist(), _cluster_weights(analysis, stratum, drawn)

    failed = [check for check in analysis.verdict.checks if check.fails]
    mislabelled = [check for check in failed if check.name == SHARES_ARE_MET]
    fixed = np.array([design.fixed for design in designs] or [False])
    # Labels that are wrong cannot show the design. Fixed counts are the more usual in such trials.
    fixed = fixed[0 * k if stratum is None else stratum] | bool(mislabelled)

    def mean(group: str, share: float, among: Bools | bool = True) -> Mean:
        own = weights * (drawn == share)
        if group in ("all", "ineligible"):  # no coin decides who is in these
            return _mean(means[group], own * (members[group] > 0))
        equal = _standing_in(own * fixed, sizes, (members[group] > 0) & among)
        chance = max(share if group == "treated" else 1 - share, 1e-9)
        return _mean(means[group], equal + own * ~fixed * members[group] / sizes / chance)

    def direct(share: float) -> Mean:
        first, second = (mean(group, share, (k > 0) & (k < sizes)) for group in GROUPS[:2])
        n = max(first.n, second.n)
        return Mean(first.value - second.value, first.influence - second.influence, n)

    def row(first: Mean, *second: Mean) -> dict[str, float]:
        return _interval(first, *second, level=analysis.request.level, valid=failed == mislabelled)

    effects = [
        {"effect": "direct", "saturation": share, "versus": np.nan} | row(direct(share))
        for share in shares
    ] + [
        {"effect": effect, "saturation": high, "versus": low}
        | row(mean(first, high), mean(second, low))
        for effect, (first, second) in BETWEEN.items()
        for low, high in combinations(shares, 2)
    ]
    groups = [
        {"group": group, "saturation": share} | row(mean(group, share))
        for group in GROUPS
        for share in shares
    ]
    frames = [
        pd.DataFrame(rows).dropna(subset="estimate").reset_index(drop=True)
        for rows in (effects, groups)
    ]
    if frames[0].empty:
        raise QiniError(
            "No share has two clusters to compare. Check that the saturation is the share that "
            "each cluster drew."
        )
    cautions = [
        Caution(
            "mislabelled shares",
            f"The saturation {names.saturation!r} does not match the treatments: {check.seen}. The "
            "effects compare the groups as they are labelled, as if their counts were fixed, so "
            "read them with care.",
        )
        for check in mislabelled
    ]
    if failed != mislabelled:
        cautions = analysis.verdict.cautions()
    if len(shares) == 1:
        finding = "All clusters drew one share, so these data cannot show spillovers."
        cautions.append(Caution("one share", finding))
    return (
        frames[0],
        frames[1],
        [*names.cautions, *dict.fromkeys([*cautions, *analysis.verdict.doubts])],
    )


def _interval(first: Mean, *second: Mean, level: float, valid: bool) -> dict[str, float]:
    """Of one mean less any other. Welch's, as some trials have few clusters at a share."""
    estimate, parts = first.value - sum(other.value for other in second), (first, *second)
    variance = sum(part.variance for part in parts)
    scatter = sum(part.variance**2 / max(part.n - 1, 1) for part in parts)
    freedom = variance**2 / scatter if scatter > 0 else np.inf
    margin = float(student_quantile(freedom, level)) * variance**0.5 if valid else np.inf
    limits = {"lower": estimate - margin, "upper": estimate + margin}
    return {"estimate": estimate, "se": variance**0.5} | limits
