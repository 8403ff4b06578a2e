"""A launch in a random world: orders that are never negative, returns and a cost, with truth."""

import numpy as np

from tests.random_worlds import RandomWorld

METRICS = "cbind(orders, ratio(returned, orders))"
ROLES = "treat(w) + cluster(c) + cost(spend)"


class Launch(RandomWorld):
    """A treated unit's orders are returned more often, and each of them costs 0.2."""

    def _means(self, policy):
        """Each row's expected orders, returns and cost."""
        w, cluster = np.asarray(policy, float), np.repeat(np.arange(self.n), self.sizes)
        orders = (self.totals(w > 0) / self.sizes)[cluster]
        return {"orders": orders, "returned": orders * (0.1 + 0.05 * w), "spend": 0.2 * orders * w}

    def values(self, policy, clusters=slice(None)):
        """The true mean totals, of all clusters or of some."""
        cluster = np.repeat(np.arange(self.n), self.sizes)
        means = self._means(policy).items()
        return {name: np.bincount(cluster, x)[clusters].mean() for name, x in means}

    def frame(self, shares, seed=0):
        df, rng = super().frame(shares, seed), np.random.default_rng([self.seed, seed, 2])
        shape = (5 / self.noise) ** 2
        luck = rng.gamma(shape, 1 / shape, self.n)[df["c"]] * rng.gamma(50, 1 / 50, len(df))
        df = df.assign(**{name: x * luck for name, x in self._means(df["w"]).items()})
        return df.assign(returned=df["returned"] * rng.exponential(size=len(df)))
