"""What does a learned score gain on new clusters, beside the usual learners? And how fast is it?

    python -m tests.benchmarks.learning [section ...]

It needs the `benchmarks` extra. tutorials/reference/learning.md has the current figures.
"""

import sys
from functools import partial
from itertools import product

import numpy as np
import pandas as pd
from sklearn.ensemble import HistGradientBoostingRegressor

import qinikit
from qinikit._analyses.learn.regressors import default_regressor
from tests.benchmarks.calibration import repeat
from tests.benchmarks.speed import seconds
from tests.hotels import COVARIATES, LEARN, Hotels
from tests.shapes import FIVE

TREES = partial(HistGradientBoostingRegressor, max_depth=3, min_samples_leaf=200, random_state=0)


def _numbers(df):
    return pd.get_dummies(df[COVARIATES], dtype=float).to_numpy()


def _once(kind, n, size, shares, seed):
    from causalml.inference.meta import BaseXRegressor

    df, new = (
        Hotels(seed, kind, n, size, shares).data,
        Hotels(1_000 + seed, kind, 60_000 // size, size),
    )
    x, x_new, w, y = _numbers(df), _numbers(new.data), df["w"].to_numpy(), df["y"].to_numpy()
    model = df.qini.learn(LEARN, design=qinikit.designs.Saturation(shares))
    treated, control = (TREES().fit(x[w == arm], y[w == arm]).predict(x_new) for arm in (1, 0))
    peer = BaseXRegressor(TREES())
    peer.fit(X=x, treatment=w, y=y, p=np.full(len(w), 0.5))
    scores = {
        "at random": np.zeros(len(x_new)),
        "T-learner": treated - control,
        "causalml X-learner": peer.predict(x_new, p=np.full(len(x_new), 0.5)).ravel(),
        "learn": model.predict(new.data),
    }
    gains = {name: new.gain(score) for name, score in scores.items()} | {"knowing": new.best()}
    return gains | {"signal found": 100 * model.has_signal, "λ above 0": 100 * (model.rate > 0)}


def gains():
    worlds = ["diminishing", "additive", "complements"]
    settings = [(60_000, 6, FIVE), (60_000, 6, [0.5]), (5_000, 6, FIVE)]
    runs = [(kind, *setting) for setting in settings for kind in worlds]
    for kind, n, size, shares in [*runs, ("no interference", 3_000, 40, FIVE)]:
        mean = repeat(partial(_once, kind, n, size, shares), 5).mean()
        label = {"world": kind, "N": n, "M": size, "shares": len(shares)}
        yield label | dict(mean) | {"learn / knowing": 100 * mean["learn"] / mean["knowing"]}


def _by_store(levels, rows, noise, seed):
    rng = np.random.default_rng(seed)
    store, w = rng.integers(levels, size=levels * rows), rng.integers(2, size=levels * rows)
    effect, names = rng.permutation(levels) % 2 * 2 - 1, np.char.mod("s%d", np.arange(levels))
    y = w * effect[store] + noise * rng.normal(size=len(w))
    df = pd.DataFrame({"store": names[store], "w": w, "y": y})
    model = df.qini.learn("y ~ treat(w) + store", propensity=0.5)
    means = df.groupby(["store", "w"])["y"].mean().unstack().reindex(names)
    scores = {
        "learn": model.predict(pd.DataFrame({"store": names})),
        "group-by": means[1] - means[0],
    }
    return {name: 100 * np.mean(effect * (score > 0)) for name, score in scores.items()}


def stores():
    """Half of the stores gain 1 and half lose 1, so knowing which earns 50 per 100 rows."""
    for levels, rows, noise in product([10, 200, 1_000], [10, 100], [0.3, 2]):
        mean = repeat(partial(_by_store, levels, rows, noise), 20).mean()
        yield {"stores": levels, "rows each": rows, "noise": noise} | dict(mean)


def false_signals():
    def once(seed):
        df = Hotels(seed, "no signal", 3_000).data
        return {
            "signal found": df.qini.learn(LEARN, design=qinikit.designs.Saturation(FIVE)).has_signal
        }

    yield dict(100 * repeat(once, 200).mean())


def speed():
    """A million rows. The plain fit is of the same regressor, to the outcome."""
    df, five = Hotels(0, n=166_667).data, qinikit.designs.Saturation(FIVE)
    x = _numbers(df)
    for name, model in {"default": None, "100 trees": TREES(early_stopping=False)}.items():
        plain = default_regressor().set_params(random_state=0) if model is None else model
        ours = seconds(partial(df.qini.learn, LEARN, design=five, model=model), 2)
        yield {"regressor": name, "plain fits": ours / seconds(partial(plain.fit, x, df["y"]), 2)}


SECTIONS = {f.__name__: f for f in (gains, stores, false_signals, speed)}

if __name__ == "__main__":
    for section in sys.argv[1:] or SECTIONS:
        table = pd.DataFrame(SECTIONS[section]())
        print(f"\n{section}\n{table.to_string(index=False, float_format='{:.1f}'.format)}")
