"""Worlds whose effects add up, and whose clusters differ in ways that could pass for a bend."""

import numpy as np
import pandas as pd

from qinikit.designs import Saturation
from tests.shapes import FIVE

#: What differs, and with what. Each gives a cluster's baseline, and a factor on its effects.
UNLIKE = {
    "baseline, by the worst score": lambda c: (8 * c.ranked[:, 0], 1),
    "baseline, by the mean score": lambda c: (60 * (c.mean - 0.5) ** 2, 1),
    "baseline, by the top two's gap": lambda c: (8 * (c.ranked[:, -1] - c.ranked[:, -2]), 1),
    "baseline, by any high score": lambda c: (2 * (c.ranked[:, -1] > 0.95), 1),
    "effect, by the mean score": lambda c: (0, 4 * (c.mean < 0.45)),
    "baseline, by size": lambda c: (2 * (c.sizes % 2), 1),
    "effect, by size": lambda c: (0, 3 * (abs(c.sizes - c.size) <= 2)),
    "baseline, by stratum": lambda c: (np.array([0, 3, 1])[c.stratum], 1),
    "effect, by stratum": lambda c: (0, np.array([2, 0, 1])[c.stratum]),
    "baseline, by propensity": lambda c: (3 * np.sin(8 * c.chance), 1),
}


class Unlike:
    """`how` declares its design. Strata treat more or less than `shares` do."""

    def __init__(self, seed, kind, n, size, shares=FIVE, noise=1.0):
        rng = np.random.default_rng(seed)
        self.size, self.stratum = size, rng.integers(0, 3, n)
        self.sizes = rng.integers(1, 2 * size, n) if "size" in kind else np.full(n, size)
        cluster = np.repeat(np.arange(n), self.sizes)
        score = rng.random(len(cluster))
        if "size" not in kind:
            self.ranked = np.sort(score.reshape(n, size))
            self.mean = self.ranked.mean(axis=1)

        self.chance, self.how = rng.choice(shares, n), {"design": Saturation(shares)}
        if "stratum" in kind:
            own = [np.multiply(shares, 0.4), np.array(shares), 0.6 + np.multiply(shares, 0.4)]
            self.chance = np.choose(self.stratum, [rng.choice(s, n) for s in own])
            self.how = {"strata": "g", "design": {g: Saturation(s) for g, s in enumerate(own)}}
        if "propensity" in kind:
            reach = 0.45 if len(shares) > 1 else 0.2
            self.chance, self.how = 0.5 + rng.uniform(-reach, reach, n), {"propensity": "p"}

        baseline, factor = UNLIKE[kind](self)
        w = rng.random(len(cluster)) < self.chance[cluster]
        self.effect = 0.6 * score / size * np.broadcast_to(factor, n)[cluster]
        y = (baseline / self.sizes)[cluster] + w * self.effect
        y += noise * rng.normal(size=len(y)) / np.sqrt(size)
        drawn = {"g": self.stratum[cluster], "p": self.chance[cluster]}
        self.data = pd.DataFrame({"c": cluster, "w": 1 * w, "y": y, "s": score} | drawn)

    def truth(self):
        """At 0, 0.1 … 1."""
        gains = np.append(0, np.cumsum(self.effect[np.argsort(-self.data["s"].to_numpy())]))
        return gains[np.round(np.linspace(0, len(self.effect), 11)).astype(int)] / len(self.sizes)
