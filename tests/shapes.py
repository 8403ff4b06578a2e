"""Responses of other shapes than the simulator's. They share no code with the package."""

import numpy as np
import pandas as pd

FIVE = [0, 0.25, 0.5, 0.75, 1]


def _sum(world, values):
    return np.bincount(world.cluster, values)


#: A cluster's expected total less its baseline, from the world and each unit's treatment.
SHAPES = {
    "additive": lambda c, w: _sum(c, w * (c.quality - 0.3)) / c.size,
    "complements": lambda c, w: 0.6 * (_sum(c, w * c.quality) / (0.5 * c.size)) ** 2,
    "threshold": lambda c, w: 0.5 * (_sum(c, w) >= 0.35 * c.size),
    "first one counts": lambda c, w: 0.4 * (_sum(c, w * (c.quality > 0.3)) > 0),
    "critical mass": lambda c, w: 0.6 / (1 + np.exp(5.4 - 20 * _sum(c, w * c.quality) / c.size)),
    "backlash": lambda c, w: 0.5 * np.sin(2.6 * _sum(c, w * (0.5 + c.quality)) / c.size),
    "ragged": lambda c, w: 0.3 * np.sqrt(_sum(c, w * c.quality)),
    "villages": lambda c, w: (
        _sum(c, w * c.quality) + 0.5 * c.sizes * np.sqrt(_sum(c, w) / c.sizes)
    ) / c.size,
    "worst spoils it": lambda c, w: (
        0.8 * _sum(c, w * c.quality) / c.size * 0.6 ** _sum(c, w * (c.quality < 0.15))
    ),
    # Hard for the regression, which does not see a unit's place within its own cluster.
    "best pair": lambda c, w: 0.6 * (_sum(c, w * (c.place < 2)) == 2),
}  # fmt: skip
RAGGED = ("ragged", "villages")


class Shape:
    """Continuous totals with a spread of about `noise`, and a score that is a noisy quality."""

    def __init__(self, seed, kind, n=20_000, size=5, shares=FIVE, noise=1.0, fixed=False):
        rng = np.random.default_rng(seed)
        self.kind, self.n, self.size = kind, n, size
        self.sizes = rng.integers(1, 2 * size, n) if kind in RAGGED else np.full(n, size)
        self.cluster = cluster = np.repeat(np.arange(n), self.sizes)
        rows = len(cluster)
        self.quality = rng.random(rows)
        score = self.quality + 0.25 * rng.normal(size=rows)
        if kind == "best pair":
            self.place = self._places(-score)
        share = rng.choice(shares, n)[cluster]
        luck = rng.random(rows)
        w = (
            self._places(luck) < np.floor(share * self.sizes[cluster] + 0.5)
            if fixed
            else luck < share
        )
        x = rng.normal(size=n)
        total = 2 + SHAPES[kind](self, w) + noise * 0.6 * x
        y = (total / self.sizes)[cluster] + noise * 0.8 * rng.normal(size=rows) / np.sqrt(size)
        columns = {"c": cluster, "w": 1 * w, "y": y, "s": score, "share": share, "x": x[cluster]}
        self.data = pd.DataFrame(columns)

    def _places(self, values):
        order = np.lexsort([values, self.cluster])
        places = np.empty(len(order), int)
        places[order] = np.arange(len(order)) - (np.cumsum(self.sizes) - self.sizes)[self.cluster]
        return places

    def value(self, policy):
        return SHAPES[self.kind](self, policy).mean()

    def truth(self, n_points=10):
        score = self.data["s"].to_numpy()
        cuts = np.quantile(score, 1 - np.arange(1, n_points + 1) / n_points)
        values = [self.value(score >= cut) for cut in (np.inf, *cuts)]
        return np.array(values) - values[0]
