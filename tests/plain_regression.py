"""The regression the slow way, from the rows to the interval. It shares no code with the package.

It follows tutorials/reference/estimators.md, for clusters of one size, distinct scores and an
outcome that is not rare. The rows are sorted by cluster, and `f[k]` is the chance of k treated.
"""

import numpy as np
from scipy.special import eval_chebyt
from scipy.stats import hypergeom, norm

COUNT, TARGETING, FIRST_JUMP = slice(0, 7), slice(7, 32), 32
DEGREES = [(i, j) for i in range(7) for j in range(7) if 2 <= i + j <= 6]


class Cells:
    """Every (a, b) for a policy that treats m units: its chance, and x = (1, a, b, 34 shapes)."""

    def __init__(self, m, f):
        size, most = len(f) - 1, np.flatnonzero(f).max()
        a, b = np.indices((m + 1, size - m + 1)).reshape(2, -1)
        k, given_k = a + b, hypergeom.pmf(a, size, m, a + b)
        count = [np.cos(np.pi * j * np.sqrt(k / most)) / j**2 for j in range(1, 8)]
        u, v = 1 - 2 * a / most, 1 - 2 * b / most
        targeting = [eval_chebyt(i, u) * eval_chebyt(j, v) / (i + j) ** 2 for i, j in DEGREES]
        targeting = [h - np.bincount(k, given_k * h)[k] for h in targeting]
        self.x = np.column_stack([k**0, a, b, *count, *targeting, k > 0, k == most])
        self.chance, self.width = given_k * f[k], size - m + 1
        self.target = self.x[m * self.width] - self.x[0]
        self.moments = (self.x.T * self.chance) @ self.x
        planes = np.linalg.pinv(self.moments[:3, :3]) @ self.moments[:3, 3:]
        self.bends = self.x[:, 3:] - self.x[:, :3] @ planes  # each shape less its best plane

    def weights(self, penalties):
        ridge = self.moments + np.diag([0, 0, 0, *penalties])
        scale = 1 / np.sqrt(1 + np.diag(ridge))  # so that a huge penalty costs no precision
        return self.x * scale @ np.linalg.pinv(ridge * np.outer(scale, scale)) * scale @ self.target


class PlainRegression:
    def __init__(self, df, f, score="s"):
        n, size = df["c"].nunique(), len(f) - 1
        self.w, y = (df[name].to_numpy().reshape(n, size) for name in "wy")
        self.y, self.cells = y.sum(axis=1) - y.sum() / n, [Cells(m, f) for m in range(size + 1)]
        self.rank = df[score].rank(ascending=False).to_numpy().reshape(n, size)
        additive = np.array([self.terms(q, np.full(34, 1e14)) for q in (1, 0.2, 0.5, 0.8)])
        gains, errors, sigma = additive.mean(axis=1), additive.std(axis=1) / n**0.5, self.y.std()
        effects = np.maximum(np.abs(gains) + 2 * errors, sigma / 3)
        count = self.measured(COUNT, effects[0] / 2, [1])
        targeting = self.measured(TARGETING, effects[1:].max() / 4, [0.2, 0.5, 0.8])
        sizes = np.repeat([count, targeting, effects[0] / 6], [7, 25, 2])
        self.penalties, self.allowed = sigma**2 / (n * sizes**2), sizes * np.repeat([2, 3], [32, 2])
        none, one = (self.y[self.w.sum(axis=1) == k].sum() / (n * f[k]) for k in (0, 1))
        harms = one - none < -2 * sigma * np.sqrt((1 / f[0] + 1 / f[1]) / n)
        positive = np.any(gains > 4 * errors) and not np.any(gains < -4 * errors)
        self.uneven = f[0] < 0.01 and positive and not harms

    def of_clusters(self, fraction, table):
        """`table(cells)` at the cell in which each cluster fell, under the policy of a fraction."""
        policy, tables = self.rank <= round(fraction * self.w.size), [*map(table, self.cells)]
        counts = ((self.w * x).sum(axis=1) for x in (policy, ~policy))
        seen = zip(policy.sum(axis=1), *counts, strict=True)
        return np.array([tables[m][a * self.cells[m].width + b] for m, a, b in seen])

    def mean_over_clusters(self, fraction, figure):
        m = (self.rank <= round(fraction * self.w.size)).sum(axis=1)
        return np.array([*map(figure, self.cells)])[m].mean(axis=0)

    def terms(self, fraction, penalties):
        return self.of_clusters(fraction, lambda cells: cells.weights(penalties)) * self.y

    def measured(self, group, centre, fractions):
        """τ, by the posterior mean of its logarithm."""
        z = np.linspace(-5, 5, 41)
        sizes, log_posterior = centre * np.exp(z), norm.logpdf(z)
        for q in fractions:
            x = self.of_clusters(q, lambda cells: cells.bends[:, group]) * self.y[:, None]
            gram = len(x) * self.mean_over_clusters(q, lambda c: (c.bends.T * c.chance) @ c.bends)
            gamma, axes = np.linalg.eigh(gram[group, group])
            gamma, x = gamma[gamma > 1e-9 * gamma[-1]], x @ axes[:, gamma > 1e-9 * gamma[-1]]
            noise = np.maximum(gamma * self.y.var(), (x**2).sum(axis=0))
            spread = np.sqrt(np.outer(sizes, gamma) ** 2 + noise)
            log_posterior += norm.logpdf(x.sum(axis=0), scale=spread).sum(axis=1)
        return np.exp(np.average(np.log(sizes), weights=np.exp(log_posterior - max(log_posterior))))

    def gain(self, fraction):
        """The clusters' terms, and the bias that each shape would cause at its allowed size."""

        def missed(cells):
            return (cells.weights(self.penalties) * cells.chance @ cells.x - cells.target)[3:]

        bias = self.allowed * self.mean_over_clusters(fraction, missed)
        return self.terms(fraction, self.penalties), bias

    def at(self, fraction):
        terms, bias = self.gain(fraction)
        spared = bias[FIRST_JUMP] ** 2 + 3 / 4 * bias[COUNT] @ bias[COUNT]
        return interval(terms, bias @ bias, self.uneven * spared)


def interval(terms, bias_variance, spared_below=0):
    """The estimate, its standard error, its allowance and its two ends."""
    mean, se, z = terms.mean(), terms.std(ddof=1) / np.sqrt(len(terms)), norm.ppf(0.975)
    below, above = z * np.sqrt(se**2 + bias_variance - np.array([spared_below, 0]))
    return mean, se, np.sqrt(bias_variance), mean - below, mean + above


def difference(first, second, fractions, weights):
    """A weighted sum of the first score's gains, less the same sum of the second's."""
    (terms, one), (other_terms, other) = (
        [weights @ np.array(x) for x in zip(*map(fit.gain, fractions), strict=True)]
        for fit in (first, second)
    )
    percentiles = (np.ceil(100 * fit.rank / fit.rank.size - 1e-9) for fit in (first, second))
    rho = max(np.corrcoef([(p.T - p.mean(axis=1)).ravel() for p in percentiles])[0, 1], 0)
    unshared = 2 * (1 - rho) * one[TARGETING] @ other[TARGETING]
    return interval(terms - other_terms, (one - other) @ (one - other) + unshared)
