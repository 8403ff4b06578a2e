"""Algorithm 1 the slow way, one cluster and one threshold at a time."""

import os
from contextlib import contextmanager
from functools import partial
from unittest import mock

import numpy as np
import pandas as pd
import pytest

from qinikit import estimators

PLAIN = {
    "naive": estimators.naive,
    "ipw": estimators.ipw,
    "fractional": estimators.fractional,
    "additive": estimators.additive,
    "beta=2": partial(estimators.beta_ipw, beta=2),
    "beta=3": partial(estimators.beta_ipw, beta=3),
}
RAGGED = {
    "cluster": "buyer",
    "treatment": "treated",
    "outcome": "bought",
    "score": "score",
    "propensity": 0.5,
    "n_points": 10,
}
#: For tests on data so small that the warning about few clusters is beside the point.
small_data = pytest.mark.filterwarnings("ignore::qinikit.QiniWarning")


def terms_under(df, estimator, policy, outcome="y"):
    w, y, p, policy = (np.asarray(a) for a in (df["w"], df[outcome], df["p"], policy))
    groups = df.groupby("c").indices.values()
    return np.array([PLAIN[estimator](w[i], y[i], policy[i], p[i]) for i in groups])


def gain_terms(df, estimator, n_points, outcome="y", score="s"):
    """(n_points + 1, clusters)."""
    s = df[score].to_numpy()
    origin = terms_under(df, estimator, np.zeros(len(df)), outcome)
    rows = [0 * origin]
    for k in range(1, n_points + 1):
        count = (2 * k * len(df) + n_points) // (2 * n_points)
        threshold = np.sort(s)[::-1][max(count, 1) - 1]
        share = (count - np.sum(s > threshold)) / np.sum(s == threshold)
        strict, loose = (
            terms_under(df, estimator, p, outcome) for p in (s > threshold, s >= threshold)
        )
        rows.append((1 - share) * strict + share * loose - origin)
    return np.array(rows)


def se_of(terms):
    return terms.std(axis=-1, ddof=1) / np.sqrt(terms.shape[-1])


def assert_same(first, second, columns=("fraction", "budget", "gain", "se", "lower", "upper")):
    first, second = (curve.to_frame()[list(columns)] for curve in (first, second))
    pd.testing.assert_frame_equal(first, second, rtol=1e-8, atol=1e-7)


FORMULA = "y ~ treat(w) + score(s) + cluster(c)"


def frame(n, size=3, p=0.5, seed=0):
    """Pure noise, for a test to add its own effect to; and the generator that made it."""
    r = np.random.default_rng(seed)
    columns = {"c": np.arange(n) // size, "w": 1 * (r.random(n) < p), "s": r.random(n)}
    return r, pd.DataFrame(columns | {"y": r.normal(size=n)})


def words(summary):
    return " ".join(str(summary).split())


@contextmanager
def two_workers():
    """A Dask client. Its cluster leaves a setting of malloc behind, which slows later processes."""
    from dask import distributed

    local = {"host": "127.0.0.1", "dashboard_address": None, "threads_per_worker": 1}
    with (
        mock.patch.dict(os.environ),
        distributed.LocalCluster(n_workers=2, **local) as cluster,
        distributed.Client(cluster) as client,
    ):
        yield client
