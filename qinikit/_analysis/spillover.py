"""Direct and spillover effects in a two-stage experiment (Hudgens and Halloran 2008).

Each cluster gives its mean outcome among the treated, the untreated and all. Clusters count
equally, or by their sampling weights, and errors come from the spread between them.
"""

from itertools import combinations

import numpy as np
import pandas as pd

from qinikit._analysis.source import Source
from qinikit._errors import QiniError
from qinikit._types import Bools, Floats

GROUPS = ("treated", "untreated", "all")
#: Each effect between two shares: whose mean at the higher one, less whose at the lower one.
BETWEEN = {
    "spillover_untreated": ("untreated", "untreated"),
    "spillover_treated": ("treated", "treated"),
    "total": ("treated", "untreated"),
    "overall": ("all", "all"),
}


def spillovers(source: Source) -> tuple[pd.DataFrame, pd.DataFrame, list[str]]:
    """The effects, the groups' means at each share, and cautions."""
    part = source.local("spillover")
    experiment, names = part.experiment, source.names
    if names.cluster is None or source.blueprint.several_arms:
        raise QiniError("Spillovers need the cluster, and a treatment with two arms.")
    if experiment.saturation is None:
        raise QiniError(
            "Spillovers compare clusters that drew different shares, so they need the column of "
            "those shares: pass saturation=, or put saturation(...) in the formula."
        )
    y, sizes, k = experiment.outcome, experiment.sizes, experiment.counts
    with np.errstate(all="ignore"):
        means = {
            "treated": experiment.totals(y * experiment.treated) / k,
            "untreated": experiment.totals(y * ~experiment.treated) / (sizes - k),
            "all": experiment.totals(y) / sizes,
        }
    if names.cluster_outcome:  # only the overall effect is known
        means |= dict.fromkeys(GROUPS[:2], np.full(len(k), np.nan))
    drawn, stratum = (
        experiment.shared(experiment.saturation),
        source.blueprint.cluster_stratum(experiment),
    )
    weights = np.ones(len(k)) if part.weights is None else part.weights
    shares = np.unique(drawn).tolist()
    if stratum is not None:  # each share stands for all strata, whatever its chance in each
        cell = stratum * len(shares) + np.searchsorted(shares, drawn)
        cells = np.bincount(cell, weights, len(shares) * (stratum.max() + 1))
        if not cells.all():
            raise QiniError(
                f"Some of the strata {names.strata!r} lack a share, so the shares cannot be "
                "compared across all of them. Run it on the strata that have every share."
            )
        weights = weights * np.bincount(stratum, weights)[stratum] / cells[cell]

    def mean(values: Floats, share: float) -> tuple[float, float, int]:
        own = drawn == share
        return _mean(values, weights, sizes, own, own & np.isfinite(values))

    def row(*signed: tuple[int, Floats, float]) -> dict[str, float]:
        found = [(sign, *mean(values, share)) for sign, values, share in signed]
        return _interval(found, source.method.level)

    direct = means["treated"] - means["untreated"]
    effects = [
        {"effect": "direct", "saturation": share, "versus": np.nan} | row((1, direct, share))
        for share in shares
    ] + [
        {"effect": effect, "saturation": high, "versus": low}
        | row((1, means[first], high), (-1, means[second], low))
        for effect, (first, second) in BETWEEN.items()
        for low, high in combinations(shares, 2)
    ]
    groups = [
        {"group": group, "saturation": share} | row((1, means[group], share))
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
        f"The saturation {names.saturation!r} does not match the treatments: {check.seen}. The "
        "effects compare the groups as they are labelled, so read those labels with care."
        for check in source.verdict.checks
        if check.fails and check.name == "each share is met"
    ]
    if len(shares) == 1:
        cautions.append("All clusters drew one share, so these data cannot tell spillovers.")
    return frames[0], frames[1], [*names.cautions, *cautions]


def _mean(
    values: Floats, weights: Floats, sizes: np.ndarray, own: Bools, seen: Bools
) -> tuple[float, float, int]:
    """The mean, its variance and the number of clusters.

    Under coins a small cluster often has nobody in a group. The others of its size stand in for it,
    or else the groups would be compared on clusters of different sizes.
    """
    n = int(seen.sum())
    if n < 2:
        return np.nan, np.nan, n
    length = sizes.max() + 1
    wanted, present = (np.bincount(sizes[x], weights[x], length) for x in (own, seen))
    w = weights[seen] * wanted[sizes[seen]] / present[sizes[seen]]
    w /= w.sum()
    mean = float(w @ values[seen])
    return mean, float(w**2 @ (values[seen] - mean) ** 2) * n / (n - 1), n


def _interval(parts: list[tuple[int, float, float, int]], level: float) -> dict[str, float]:
    """Welch's, as some trials have few clusters at a share."""
    from scipy.special import stdtrit

    estimate, variance = sum(s * m for s, m, _, _ in parts), sum(v for _, _, v, _ in parts)
    scatter = sum(v**2 / max(n - 1, 1) for _, _, v, n in parts)
    freedom = variance**2 / scatter if scatter > 0 else np.inf
    reach = float(stdtrit(freedom, (1 + level) / 2)) * variance**0.5
    limits = {"lower": estimate - reach, "upper": estimate + reach}
    return {"estimate": estimate, "se": variance**0.5} | limits
