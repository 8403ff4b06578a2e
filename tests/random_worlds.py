"""Marketplaces drawn at random, each with its exact truth. They share no code with the package.

    world = RandomWorld(160)
    df = world.frame(FIVE)         # the columns c, w, y and kind, and the two scores s and rival
    world.value(df["s"] > 1)       # the true mean total under any 0/1 policy
    world.truth("rival")           # the true gains at 0, 0.1 … 1

The regression's constants were chosen on the first eight families, with seeds below `FIRST_UNSEEN`.
"""

import numpy as np
import pandas as pd

FIVE, COINS = [0, 0.25, 0.5, 0.75, 1], [0.5]
FIRST_UNSEEN = 160
SCORES = ["s", "rival"]


def _by_kind(values, kind):
    return np.array([(values * (kind == k)).sum(axis=1) for k in range(kind.max() + 1)])


# A family draws its constants, and returns the clusters' expected totals as a function of the
# treatments. A unit's `pull` is how strongly it responds. Every array is (clusters, units).


def additive(rng, pull, kind):
    cost = rng.uniform(0, 0.6)
    return lambda w: (w * (pull - cost)).sum(axis=1)


def nested_logit(rng, pull, kind):
    """A buyer picks a kind and then a unit of it, or else leaves."""
    appeal, nesting = rng.normal(0, 0.7, pull.shape), rng.uniform(0.2, 1)
    lift, outside = rng.uniform(0.3, 2), rng.uniform(0.5, 6) * pull.shape[1] ** nesting

    def totals(w):
        nests = _by_kind(np.exp((appeal + lift * pull * w) / nesting), kind) ** nesting
        return 1 - outside / (nests.sum(axis=0) + outside)

    return totals


def saturation_within_kinds(rng, pull, kind):
    """Hotels compete with hotels, and flats with flats."""
    worth, rate = rng.lognormal(0, 0.5, kind.max() + 1), rng.uniform(0.3, 2)
    return lambda w: worth @ -np.expm1(-rate * _by_kind(w * pull, kind))


def one_of_each_kind(rng, pull, kind):
    """A sale needs an offer of every kind, as a trip needs a flight and a room."""
    rate = rng.uniform(0.4, 2)
    return lambda w: (-np.expm1(-rate * _by_kind(w * pull, kind))).prod(axis=0)


def best_offer(rng, pull, kind):
    appeal = rng.uniform(0, 1.5) * rng.random(pull.shape)
    return lambda w: (appeal + w * pull).max(axis=1)


def shared_attention(rng, pull, kind):
    power = rng.uniform(0.3, 1)
    return lambda w: (w * pull).sum(axis=1) / np.maximum(w.sum(axis=1), 1) ** power


def clutter(rng, pull, kind):
    rate, cost = rng.uniform(1, 6), rng.uniform(0.3, 1.3)
    return lambda w: -np.expm1(-rate * (w * pull).mean(axis=1)) - cost * w.mean(axis=1) ** 2


def critical_mass(rng, pull, kind):
    middle, width = rng.uniform(0.15, 0.7), rng.uniform(0.06, 0.2)
    return lambda w: 1 / (1 + np.exp((middle - (w * pull).mean(axis=1)) / width))


def cascade(rng, pull, kind):
    """A buyer reads down the page, and stops at the first unit that appeals. Profits differ."""
    base, lift, patience = rng.uniform(0.02, 0.15), rng.uniform(0.2, 1.2), rng.uniform(0.7, 1)
    profit = rng.lognormal(0, 0.5, kind.max() + 1)[kind]

    def totals(w):
        stops = -np.expm1(-base - lift * w * pull)
        goes_on = np.cumprod(patience * (1 - stops), axis=1)
        reaches = np.column_stack([np.ones(len(w)), goes_on[:, :-1]])
        return (reaches * stops * profit).sum(axis=1)

    return totals


def weakest_link(rng, pull, kind):
    """A team's output is a power mean of its members' efforts, so the least of them counts most."""
    effort, lift = rng.lognormal(0, 0.3, pull.shape), rng.uniform(0.3, 2)
    power = -rng.uniform(1, 6)
    return lambda w: ((effort + lift * w * pull) ** power).mean(axis=1) ** (1 / power)


#: These two were written after the regression's constants were fixed.
HELD_OUT = [cascade, weakest_link]
FAMILIES = [
    *(additive, nested_logit, saturation_within_kinds, one_of_each_kind),
    *(best_offer, shared_attention, clutter, critical_mass),
    *HELD_OUT,
]


class RandomWorld:
    """The seed picks the family in turn, and three worlds in ten add a second family to it.

    Clusters have 4 to 12 units, unless `size` is given. If they are `ragged`, each keeps from one
    of its units to all. The peak gain is from a fifth of the totals' noise to three times it.
    """

    def __init__(self, seed, n=20_000, size=None, ragged=False, families=FAMILIES):
        rng = np.random.default_rng(seed)
        self.seed, self.n, self.size = seed, n, size or int(rng.choice([4, 6, 8, 10, 12]))
        shape, kinds = (n, self.size), rng.choice([2, 2, 3])
        in_turn = np.tile(np.arange(self.size) % kinds, (n, 1))
        self.kind = in_turn if rng.random() < 0.5 else rng.integers(0, kinds, shape)
        spread, quality = rng.uniform(0.2, 1), rng.normal(size=shape)
        self.pull = np.exp(spread * quality - spread**2 / 2)
        self.sizes = rng.integers(1, self.size + 1, n) if ragged else np.full(n, self.size)
        self._present = np.arange(self.size) < self.sizes[:, None]

        # The score mixes quality, kind, something of the whole cluster, and noise.
        score = rng.random() * quality + rng.choice([0, 3]) * rng.random() * (self.kind == 0)
        score += rng.uniform(0, 0.5) * rng.normal(size=(n, 1))
        score += rng.uniform(0.05, 0.85) * rng.normal(size=shape)
        rival = score / score.std() + rng.choice([0.3, 1, 10]) * rng.normal(size=shape)
        self.scores = {"s": score[self._present], "rival": rival[self._present]}

        chosen = [families[seed % len(families)]]
        if rng.random() < 0.3:
            chosen.append(families[rng.integers(len(families))])
        self.family, self.name = chosen[0].__name__, " + ".join(f.__name__ for f in chosen)
        self._parts, self._gains = [], 0
        tenths = [[self._grid(self.top(s, k / 10)) for k in range(11)] for s in SCORES]
        for family in chosen:  # each is scaled to a peak gain of 1
            totals = family(rng, self.pull, self.kind)
            untreated = totals(tenths[0][0])
            gains = np.array([[(totals(w) - untreated).mean() for w in row] for row in tenths])
            self._parts.append((totals, untreated, np.abs(gains).max()))
            self._gains = self._gains + gains / np.abs(gains).max()
        self.peak = np.abs(self._gains).max()
        self.noise = self.peak / np.exp(rng.uniform(np.log(0.2), np.log(3)))

    def _grid(self, rows):
        grid = np.zeros(self._present.shape, bool)
        grid[self._present] = rows
        return grid

    def top(self, score, fraction):
        """The policy that treats this fraction of the rows, from the highest score down."""
        values = self.scores[score]
        left = len(values) - round(fraction * len(values))
        return values >= (np.partition(values, left)[left] if left < len(values) else np.inf)

    def totals(self, policy):
        """Each cluster's expected total, under a 0/1 policy with one entry for each row."""
        w = self._grid(np.asarray(policy))
        return 5 + sum((totals(w) - untreated) / peak for totals, untreated, peak in self._parts)

    def value(self, policy):
        """The true mean total. It is 5 where nobody is treated."""
        return float(self.totals(policy).mean())

    def truth(self, score="s"):
        """The true gains per cluster at the fractions 0, 0.1 … 1."""
        return self._gains[SCORES.index(score)]

    def frame(self, shares=FIVE, seed=0, treated=None):
        """An experiment under `Saturation(shares)`, unless its treatments are given."""
        rng = np.random.default_rng([self.seed, seed, 1])
        cluster = np.repeat(np.arange(self.n), self.sizes)
        drawn = rng.random(len(cluster)) < rng.choice(shares, self.n)[cluster]
        w = drawn if treated is None else np.asarray(treated, bool)
        totals = self.totals(w) + self.noise * rng.normal(size=self.n)
        split = rng.gamma(50, size=len(cluster))  # only the totals carry the effects
        y = split * (totals / np.bincount(cluster, split))[cluster]
        columns = {"c": cluster, "w": 1 * w, "y": y, "kind": self.kind[self._present]}
        return pd.DataFrame(columns | self.scores)
