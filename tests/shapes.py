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
    "any one": lambda c, w: 0.25 * (_sum(c, w) > 0),
    "critical mass": lambda c, w: 0.6 / (1 + np.exp(5.4 - 20 * _sum(c, w * c.quality) / c.size)),
    "backlash": lambda c, w: 0.5 * np.sin(2.6 * _sum(c, w * (0.5 + c.quality)) / c.size),
    "ragged": lambda c, w: 0.3 * np.sqrt(_sum(c, w * c.quality)),
    "villages": lambda c, w: (
        _sum(c, w * c.quality) + 0.5 * c.sizes * np.sqrt(_sum(c, w) / c.sizes)
    ) / c.size,
    "worst spoils it": lambda c, w: (
        0.8 * _sum(c, w * c.quality) / c.size * 0.6 ** _sum(c, w * (c.quality < 0.15))
    ),
    "best pair": lambda c, w: 0.6 * (_sum(c, w * (c.place < 2)) == 2),
}  # fmt: skip


def _logit(c, w):
    pull = _sum(c, np.exp(c.quality * (1 + 2 * w))) / (3 * c.size)
    return pull / (1 + pull)


def _both_kinds(c, w):
    odd = np.arange(len(w)) % 2
    return np.minimum(_sum(c, w * odd * c.quality), _sum(c, w * (1 - odd) * c.quality)) / c.size


def _neighbours(c, w):
    ring = w.reshape(c.n, c.size)
    return _sum(c, (ring | np.roll(ring, 1, 1) | np.roll(ring, -1, 1)).ravel() * c.quality) / c.size


def _top_two(c, w):
    return np.sort((w * c.quality).reshape(c.n, c.size))[:, -2:].sum(axis=1)


#: In clusters of 11, each has a mean gain of about 0.22 times the noise, as the paper's worlds do.
MORE = {
    "logit choice": lambda c, w: 0.88 * _logit(c, w),
    "both kinds needed": lambda c, w: 1.7 * _both_kinds(c, w),
    "neighbours": lambda c, w: 0.53 * _neighbours(c, w),
    "top two": lambda c, w: 0.14 * _top_two(c, w),
    "capacity": lambda c, w: 1.0 * np.minimum(_sum(c, w * c.quality) / c.size, 0.25),
    "envy": lambda c, w: 0.75 * (
        _sum(c, w * c.quality) / c.size - _sum(c, w) * _sum(c, ~w * c.quality) / c.size**2
    ),
}  # fmt: skip


def _share(c, w):
    return _sum(c, w) / c.sizes


def _badge(c, w):
    return (_sum(c, w) > 0) * (c.sizes - _sum(c, w)) / np.maximum(c.sizes - 1, 1)


#: The gain rises and then falls, or falls and then rises.
TURNING = {
    "badge": lambda c, w: 0.35 * _badge(c, w),
    "hump": lambda c, w: 1.4 * _share(c, w) * (1 - _share(c, w)),
    "valley": lambda c, w: -1.4 * _share(c, w) * (1 - _share(c, w)),
    "late hump": lambda c, w: 4.5 * _share(c, w) ** 3 * (1 - _share(c, w)),
    "hump by quality": lambda c, w: 4 * _sum(c, w * c.quality) / c.sizes * (1 - _share(c, w)),
    "first helps, rest harm": lambda c, w: 0.4 * (_sum(c, w) > 0) - 0.7 * _share(c, w),
    "fatigue": lambda c, w: 0.9 * _sum(c, w * c.quality) * np.exp(-0.6 * _sum(c, w)),
}
#: It breaks the assumption that the first treated unit does no harm where the rest help.
MIRROR = {"first harms, rest help": lambda c, w: -TURNING["first helps, rest harm"](c, w)}
#: These two were written after the regression's constants were fixed.
HELD_OUT = {
    "clutter": lambda c, w: 0.5 * np.tanh(_sum(c, w * c.quality)) - 0.8 * _share(c, w) ** 2,
    "two peaks": lambda c, w: 0.4 * np.sin(2 * np.pi * _share(c, w)) ** 2,
}
SHAPES |= MORE | TURNING | MIRROR | HELD_OUT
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

    def truth(self, n_points=10, score="s"):
        score = self.data[score].to_numpy()
        cuts = np.quantile(score, 1 - np.arange(1, n_points + 1) / n_points)
        values = [self.value(score >= cut) for cut in (np.inf, *cuts)]
        return np.array(values) - values[0]


#: A cluster's expected total, from how far its hotels and its flats each are from saturation.
KINDS = {
    "hotels and flats": lambda hotels, flats: 2.8 * hotels + flats,
    "one of each kind": lambda hotels, flats: 3.8 * hotels * flats,
}


class Kinds:
    """Five hotels and five flats, with diminishing returns within each kind.

    The score `s` puts the hotels first, and `rival` is noise.
    """

    def __init__(self, seed, kind, shares=FIVE, n=20_000):
        rng, self.kind = np.random.default_rng(seed), kind
        w = rng.random((n, 10)) < rng.choice(shares, (n, 1))
        y = self.totals(w)[:, None] / 10 + 0.2 * rng.normal(size=w.shape)
        s, rival = (np.arange(10) < 5) + rng.random(w.shape), rng.random(w.shape)
        columns = {"c": np.arange(w.size) // 10, "w": 1 * w, "y": y, "s": s, "rival": rival}
        self.data = pd.DataFrame({name: x.ravel() for name, x in columns.items()})

    def totals(self, w):
        return KINDS[self.kind](*-np.expm1(-1.2 * w.reshape(-1, 2, 5).sum(axis=2).T))

    def truth(self, score="s"):
        """At 0, 0.1 … 1."""
        score = self.data[score].to_numpy()
        cuts = np.quantile(score, np.linspace(0.9, 0, 10))
        return np.array([self.totals(score >= cut).mean() for cut in (np.inf, *cuts)])


#: What a farmer gains from the others, given their treated share t, and that of the 3 leaders.
SPILLOVERS = {
    "linear": lambda w, t, leaders: 4 * t,
    "levels off": lambda w, t, leaders: 3 * -np.expm1(-3 * t),
    "tipping point": lambda w, t, leaders: 3 / (1 + np.exp((0.5 - t) / 0.08)),
    "only the untreated": lambda w, t, leaders: 4 * (1 - w) * np.sqrt(t),
    "none": lambda w, t, leaders: 0 * t,
    "it matters who": lambda w, t, leaders: 8 * leaders,  # so interference is not anonymous
}


class FieldTrial:
    """120 villages of 25 to 59 farmers, with shares of 0, ⅓ and ⅔. The leaders score highest."""

    SHARES = [0, 1 / 3, 2 / 3]

    def __init__(self, seed, kind, n=120):
        rng = np.random.default_rng(seed)
        self.kind, self.sizes = kind, rng.integers(25, 60, n)
        self.cluster = cluster = np.repeat(np.arange(n), self.sizes)
        place = np.arange(len(cluster)) - (np.cumsum(self.sizes) - self.sizes)[cluster]
        self.leads, self.need = place < 3, rng.random(len(cluster))
        w = rng.random(len(cluster)) < rng.choice(self.SHARES, n)[cluster]
        y = 20 + rng.normal(size=n)[cluster] + 4 * rng.normal(size=len(w)) + self.effects(w)
        self.data = pd.DataFrame({"c": cluster, "w": 1 * w, "y": y, "s": self.need + self.leads})

    def effects(self, w):
        others = (_sum(self, w)[self.cluster] - w) / (self.sizes[self.cluster] - 1)
        leaders = _sum(self, w * self.leads)[self.cluster] / 3
        return w * (2 + 6 * self.need) + SPILLOVERS[self.kind](w, others, leaders)

    def gain(self, fraction):
        """Per farmer."""
        return self.effects(self.data["s"].rank(pct=True).to_numpy() > 1 - fraction).mean()


class Listings:
    """Visits show five listings, each randomised once. Effects on a visit's total add up."""

    def __init__(self, seed, n=80_000, listings=600, skew=0.0):
        rng = np.random.default_rng(seed)
        popularity = np.arange(1.0, listings + 1) ** -skew
        shown = rng.choice(listings, 5 * n, p=popularity / popularity.sum())
        self.n, visit, quality = n, np.arange(5 * n) // 5, rng.random(listings)
        w, s = (rng.random(listings) < 0.5)[shown], (quality + 0.2 * rng.normal(size=listings))
        self.own, self.stolen = 0.1 * quality[shown], 0.04 * rng.random(listings)[shown]
        taken = np.bincount(visit, w * self.stolen)[visit] - w * self.stolen
        chance = 0.05 + 0.1 * rng.random(listings)[shown] + w * self.own - taken / 4
        y = 1 * (rng.random(5 * n) < chance)
        self.data = pd.DataFrame({"c": visit, "listing": shown, "w": 1 * w, "y": y, "s": s[shown]})

    def gain(self, fraction):
        s = self.data["s"].to_numpy()
        cut = np.sort(s)[-round(fraction * len(s))]
        tied = (round(fraction * len(s)) - np.sum(s > cut)) / np.sum(s == cut)
        return ((s > cut) + tied * (s == cut)) @ (self.own - self.stolen) / self.n
