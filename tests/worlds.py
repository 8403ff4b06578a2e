"""Experiments with a known truth, for tests and benchmarks.

`Village` shares no code with the package: its truth is worked out policy by policy.
"""

import numpy as np
import pandas as pd

import qinikit

ROLES = {"cluster": "c", "treatment": "w", "outcome": "y", "score": "s", "propensity": "p"}


class Village:
    """Continuous outcomes, clusters of unequal size, and a propensity of 0.3.

    `kind` names the simplest assumption that holds: "none", "additive", "pairs" or "fractional".
    The score `s` is informative and `noise` is not. `x` is a strong covariate; `junk` is useless.
    `clutter` scales all that the outcome holds besides the treatments' effects.
    """

    def __init__(self, seed, n=2_000, kind="additive", largest=6, p=0.3, clutter=1):
        rng = np.random.default_rng(seed)
        self.kind, self.n = kind, n
        self.sizes = rng.integers(1, largest + 1, n)
        self.cluster = np.repeat(np.arange(n), self.sizes)
        rows = len(self.cluster)
        x = rng.normal(size=n)[self.cluster]
        self.effect = rng.normal(1, 1, rows)
        self.base = clutter * (1 + 3 * x + rng.normal(size=rows))
        self.price = rng.gamma(2, 1, rows)
        w = (rng.random(rows) < p).astype(int)
        self.data = pd.DataFrame(
            {
                "c": self.cluster,
                "w": w,
                "y": self.outcomes(w),
                "cost": self.price * w,
                "s": self.effect + rng.normal(size=rows),
                "noise": rng.normal(size=rows),
                "p": p,
                "x": x,
                "junk": rng.normal(size=rows),
            }
        )

    def outcomes(self, w):
        others = np.bincount(self.cluster, w)[self.cluster] - w
        spill = {
            "none": 0,
            "additive": -0.15 * others,
            "pairs": -0.05 * others - 0.3 * w * others,
            "fractional": -np.sqrt(others / self.sizes[self.cluster]),
        }[self.kind]
        return self.base + self.effect * w + spill

    def truth(self, score="s", n_points=10):
        """True gains and budgets."""
        rank = self.data[score].rank(ascending=False).to_numpy()
        policies = [rank <= np.floor(k * len(rank) / n_points + 0.5) for k in range(n_points + 1)]
        value = np.array([self.outcomes(policy * 1).sum() for policy in policies]) / self.n
        return value - value[0], np.array([self.price @ policy for policy in policies]) / self.n


class Shop:
    """A sample from the package's marketplace, in the same form."""

    def __init__(self, seed, n=10_000, kind="exp_decay", items=3, noise=0.0, world=0):
        self.kind = kind
        self.market = market = qinikit.simulate(1, items, kind, seed=world).sample(n, seed)
        names = {"buyer": "c", "treated": "w", "bought": "y", "propensity": "p", "x1": "junk"}
        self.data = market.frame([*names, "cost"]).rename(columns=names)
        self.data["s"], self.data["noise"] = market.score(noise), market.score(1, seed=1)

    def truth(self, score="s", n_points=10):
        frame = self.market.true_curve(self.data[score], n_points).to_frame()
        return frame["gain"].to_numpy(), frame["budget"].to_numpy()


def covers(estimate, truth):
    return estimate.lower <= truth <= estimate.upper


def area(gains):
    return (gains[1:] + gains[:-1]).mean() / 2


def coverage_of(world, estimator, score="s", n_points=20, **more):
    """Whether each kind of interval covers the truth in one experiment."""
    arguments = ROLES | {"estimator": estimator, "cost": "cost", "n_points": n_points} | more
    both = world.data.qini.compare(**arguments | {"score": ["s", "noise"]})
    curve, (gain, budget) = both[score], world.truth(score, n_points)
    frame, band = curve.to_frame()[1:], curve.band()
    gap = world.truth("s", n_points)[0] - world.truth("noise", n_points)[0]
    gaps, gap_area = both.differences("s", "noise")[1:-1], both.area_differences("s", "noise")
    spend = min(0.4 * budget[-1], frame["budget"].max())
    return {
        "pointwise": ((frame["lower"] <= gain[1:]) & (gain[1:] <= frame["upper"])).mean(),
        "band": ((band["lower"] <= gain) & (gain <= band["upper"])).all(),
        "area": covers(curve.auc, area(gain)),
        "at budget": covers(curve.at(budget=spend), np.interp(spend, budget, gain)),
        "paired": ((gaps["lower"] <= gap[1:-1]) & (gap[1:-1] <= gaps["upper"])).mean(),
        "paired area": covers(gap_area.iloc[0], area(gap)),
    }
