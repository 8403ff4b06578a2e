"""An effect for each level of a category: a group-by, shrunk as far as it is noise.

Trees with large leaves cannot tell a thousand stores apart, and small leaves would fit the noise.
So each level's mean is shrunk towards 0 by empirical Bayes. The prior is a mixture of normals about
0 (Stephens 2017, "False discovery rates: a new deal"), so that a few unusual levels stand out.
"""

from dataclasses import dataclass

import numpy as np
import pandas as pd

from qinikit._types import Floats, Ints

#: Trees can split on levels of so many rows, and on whole numbers, which are seldom ids. What they
#: leave there is mostly noise, so it must be this much more likely as effects, in logs.
_LARGE_LEVEL, _EVIDENCE = 1_000, 4
_SCALES = 10
_STEPS = 100
_MOST_FOR_PRIOR = 5_000


def shrunk(means: Floats, noise: Floats, evidence: float) -> Floats:
    """The posterior means, where `noise` is each mean's variance.

    They are all 0 unless the log likelihood beats that of no effects by `evidence`.
    """
    largest = np.max(means**2, initial=0)
    if not largest:
        return means
    noise = np.maximum(noise, 1e-9 * largest)
    variances = np.append(0, np.geomspace(min(np.median(noise) / 4, largest), largest, _SCALES))
    spread = noise[:, None] + variances
    logs = -0.5 * (means[:, None] ** 2 / spread + np.log(spread))
    logs -= logs.max(axis=1, keepdims=True)
    fit, prior = np.exp(logs), np.ones(len(variances))
    some = fit[:: -(-len(fit) // _MOST_FOR_PRIOR)]
    for _ in range(_STEPS):  # EM
        prior *= 1 / (some @ prior) @ some
        prior = (prior + 1e-9) / len(some)
    posterior = fit * prior
    if np.sum(np.log(posterior.sum(axis=1)) - logs[:, 0]) < evidence:
        return 0 * means
    return means * (posterior * variances / spread).sum(axis=1) / posterior.sum(axis=1)


@dataclass(frozen=True, eq=False)
class Cells:
    """The units of one level in one cluster. Their errors go together, so they count as one."""

    of_row: Ints
    level: Ints  # from 1, with 0 for none
    cluster: Ints
    evidence: float

    @staticmethod
    def of(level: Ints, cluster: Ints, is_category: bool) -> "Cells":
        width = int(level.max()) + 2
        needed = is_category and len(level) < _LARGE_LEVEL * (width - 1)
        of_row, keys = pd.factorize(cluster.astype(np.int64) * width + level + 1)
        return Cells(of_row, keys % width, keys // width, 0 if needed else _EVIDENCE)

    def sums(self, values: Floats) -> Floats:
        return np.bincount(self.of_row, values).astype(float)

    def effects(self, sums: Floats, weights: Floats, wary: bool = True) -> Floats:
        """By level, from each cell's weight and weighted sum. The first, for no level, is 0."""
        total = np.bincount(self.level, weights)
        seen = total > 0
        seen[0] = False
        total[~seen] = np.inf
        means = np.bincount(self.level, sums) / total
        squares = np.bincount(self.level, (sums - weights * means[self.level]) ** 2)[seen]
        total, effects = total[seen], np.zeros(len(means))
        freedom = total - np.bincount(self.level, weights**2)[seen] / total
        if freedom.sum() > 1e-9 * total.sum():
            # A small level's own spread is too often small, and the pooled one misses an outlier.
            noise = np.maximum(wary * squares / total**2, squares.sum() / freedom.sum() / total)
            effects[seen] = shrunk(means[seen], noise, self.evidence)
        return effects


def baseline(cells: Cells, totals: Floats) -> Floats:
    """What each cluster's levels say of its total, from those totals less their mean."""
    counts = np.bincount(cells.of_row).astype(float)
    effects = cells.effects(counts * totals[cells.cluster], counts**2, wary=False)
    return np.bincount(cells.cluster, counts * effects[cells.level]).astype(float)


def level_effects(
    cells: dict[str, Cells], left: Floats, weights: Floats
) -> tuple[dict[str, Floats], Floats]:
    """Each category's effects on what the ones before it have left; and their sum for each row.

    `left` is already multiplied by the weights.
    """
    found, fitted = {}, np.zeros(len(left))
    for name, own in cells.items():
        found[name] = own.effects(own.sums(left - weights * fitted), own.sums(weights))
        fitted += found[name][own.level][own.of_row]
    return found, fitted
