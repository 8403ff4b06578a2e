"""Coverage and margins of `slots=` and `best()`, and the speed of `slots=`.

python -m tests.benchmarks.slots badges 100      # or: top, worlds, null, peak, value, speed
"""

import sys
import time
import warnings
from functools import partial

import numpy as np
import pandas as pd

import qinikit
from qinikit.designs import Coins, Counts, Saturation
from tests.random_worlds import FIRST_UNSEEN

FORMULA = "y ~ treat(w) + score(s) + cluster(c)"
COUNTS, FIVE = Counts([0, 1, 2, 3, 4]), Saturation([0, 0.25, 0.5, 0.75, 1])


#: What a badge adds for each unit of appeal, where a page has 1, 2, 3, and 4 or more.
PEAK = 0.06, 0.038, 0.023, 0.01
WORLDS = {
    "no effect": ((0, 0, 0, 0), COUNTS),
    "effects add up": ((0.05, 0.05, 0.05, 0.05), COUNTS),
    "only a lone badge helps": ((0.15, 0, 0, 0), COUNTS),
    "it takes three": ((0, 0, 0.05, 0.04), COUNTS),
    "the peak, under coins": (PEAK, Coins(0.15)),
    "the peak, under shares": (PEAK, Saturation([0, 0.1, 0.2, 0.3])),
}


def badges(n, seed, design=COUNTS, sizes=(8, 20), worth=PEAK):
    """Pages that sell at most once, and the true gain of the top 0 to 4 of each.

    A badge adds to the page's chance of 15% by its listing's appeal, and each further badge dims
    them all, so the gain peaks at two. The score sees the appeal through noise.
    """
    rng = np.random.default_rng([seed, 29])
    page = np.repeat(np.arange(n), rng.integers(sizes[0], sizes[1] + 1, n))
    appeal = rng.random(len(page))
    df = pd.DataFrame({"c": page, "s": appeal + 0.2 * rng.normal(size=len(page))})
    df["w"] = design.assign(df, cluster="c", seed=seed)["treated"]

    def lift(w):
        dimmed = np.interp(np.bincount(page, w), [1, 2, 3, 4], worth)
        return dimmed * np.bincount(page, w * appeal)

    sold = rng.random(n) < 0.15 + lift(df["w"])
    df["y"] = 1 * (sold[page] & np.append(True, np.diff(page) > 0))
    place = df.groupby("c")["s"].rank(ascending=False).to_numpy()
    return df, np.array([lift(place <= k).mean() for k in range(5)])


def top_listing(n, seed, design=COUNTS):
    """Pages of 12, on which the badged listings share the attention. Each is worth 0.4 of the one
    above it, so the top listing does most. With the true gain of the top 0 to 4."""
    rng = np.random.default_rng([seed, 31])
    df = pd.DataFrame({"c": np.arange(12 * n) // 12, "s": rng.random(12 * n)})
    df["w"] = design.assign(df, cluster="c", seed=seed)["treated"]
    place = (-df["s"].to_numpy().reshape(n, 12)).argsort().argsort()

    def lift(w):
        return (w * 0.5 * 0.4**place).sum(axis=1) / np.maximum(w.sum(axis=1), 1)

    sold = rng.random(n) < 0.1 + lift(df["w"].to_numpy().reshape(n, 12))
    df["y"] = 1 * (sold[:, None] & (place == 0)).ravel()
    return df, np.array([lift(place < k).mean() for k in range(5)])


def profits(n, seed, design, size=1.0):
    """Pages of five, and the true gain at each percent. Treating pays above the score's 70th
    percentile or so, and crowds the other treated units. `size` scales the effect."""
    rng = np.random.default_rng([seed, 30])
    page, s = np.arange(5 * n) // 5, rng.normal(size=5 * n)
    df = pd.DataFrame({"c": page, "s": s})
    df["w"] = design.assign(df, cluster="c", seed=seed)["treated"]

    def lift(w):
        k = np.bincount(page, w)
        return size * (np.bincount(page, w * (0.12 * s - 0.03)) - 0.01 * k * (k - 1))

    df["y"] = rng.poisson(0.4, len(df)) + lift(df["w"])[page] / 5
    rank = np.argsort(np.argsort(-s))
    return df, np.array([lift(rank < round(5 * n * i / 100)).mean() for i in range(101)])


def run_worlds(runs):
    for name, (worth, design) in WORLDS.items():
        print(name)
        run_badges(runs, 20_000, design, partial(badges, worth=worth))


def run_badges(runs, n=60_000, design=COUNTS, pages=badges):
    found, picks = [], []
    for seed in range(FIRST_UNSEEN, FIRST_UNSEEN + runs):
        df, truth = pages(n, seed, design)
        curve = df.qini(FORMULA, design=design, slots=4, estimator="auto")
        f, best = curve.to_frame(), curve.best()
        covers = f["lower"].le(truth) & f["upper"].ge(truth)
        found.append([truth, (f["gain"] - truth) ** 2, (f["upper"] - f["lower"]) / 2, covers])
        holds = best.near_best[0] <= truth.argmax() <= best.near_best[1]
        picks.append([best.lower <= truth[best.slots] <= best.upper, holds])
    truth, squares, margin, covered = np.mean(found, axis=0)[:, 1:]
    rows = {"truth": truth, "error": squares**0.5, "margin": margin}
    print((1000 * pd.DataFrame(rows, index=[1, 2, 3, 4])).assign(covered=covered).round(3))
    print("best() covers, and its range holds the true best:", np.mean(picks, axis=0))


def run_best(runs, size):
    # With no effect the additive estimator holds, and has no allowance to hide behind.
    cases = [(Coins(0.5), "additive")] * (not size) + [(FIVE, "auto"), (Coins(0.5), "auto")]
    for design, estimator in cases:
        found = []
        for seed in range(FIRST_UNSEEN, FIRST_UNSEEN + runs):
            df, truth = profits(10_000, seed, design, size)
            curve = df.qini(FORMULA, design=design, estimator=estimator)
            best = curve.best()
            covers = best.lower <= truth[round(100 * best.fraction)] <= best.upper
            holds = best.near_best[0] <= truth.argmax() / 100 <= best.near_best[1]
            plain = curve.at(best.fraction).lower > 0
            found.append([best.lower > 0, plain, covers, holds, np.ptp(best.near_best)])
        names = "above 0", "plain interval above 0", "covers", "range holds the best", "its width"
        means = np.mean(found, axis=0).round(3).tolist()
        print(design, estimator, dict(zip(names, means, strict=True)))


def run_value(runs):
    """The margin of `value` over that of the curve, for one policy under the regression."""
    found = {}
    for seed in range(FIRST_UNSEEN, FIRST_UNSEEN + runs):
        df = badges(60_000, seed)[0]
        place = df.groupby("c")["s"].rank(ascending=False)
        cases = [("Counts", df, COUNTS, {"slots": 4}, {k: place <= k for k in (1, 2, 4)})]
        for design in (FIVE, Coins(0.5)):
            df = qinikit.simulate(n_buyers=20_000, n_items=11, design=design, seed=seed).data
            df = df.rename(columns={"buyer": "c", "score": "s", "treated": "w", "bought": "y"})
            rank = df["s"].rank(ascending=False) / len(df)
            cases.append((repr(design), df, design, {}, {f: rank <= f for f in (0.1, 0.5, 1)}))
        for name, df, design, how, policies in cases:
            curve = df.qini(FORMULA, design=design, estimator="regression", **how)
            for at, policy in policies.items():
                a = curve.at(**{"slots" if how else "fraction": at})
                roles = {"policy": policy, "design": design, "estimator": "regression"}
                b = df.qini.value("y ~ treat(w) + cluster(c)", **roles).gain
                width = a.upper - a.lower
                both = (b.upper - b.lower) / width, 2 * abs(a.estimate - b.estimate) / width
                found.setdefault((name, at), []).append(both)
    for case, both in found.items():
        ratios, gaps = np.transpose(both)
        print(case, f"{ratios.mean():.3f} (least {ratios.min():.3f});", end=" ")
        print(f"the estimates differ by {gaps.mean():.3f} margins (at most {gaps.max():.3f})")


def run_speed(runs):
    df = badges(80_000, 0)[0]
    frames = {"distinct": df, "shuffled": df.sample(frac=1, random_state=0)}
    frames["tied"] = df.assign(s=df["s"].round(1))
    for name, frame in frames.items():
        for estimator in ("additive", "regression"):
            # An ordinary curve under Counts has no regression, so that pair is timed under shares.
            design = COUNTS if estimator == "additive" else FIVE
            frame = frame.assign(w=design.assign(frame, cluster="c")["treated"])
            seconds = np.zeros((runs, 2))
            for run, side in np.ndindex(runs, 2):
                start = time.process_time()
                frame.qini(FORMULA, design=design, estimator=estimator, slots=(None, 4)[side])
                seconds[run, side] = time.process_time() - start
            plain, slots = seconds.min(axis=0)
            print(f"{len(df):,} rows, {name}, {estimator}: {slots / plain:.2f} of {plain:.2f} s")


if __name__ == "__main__":
    warnings.simplefilter("ignore", qinikit.QiniWarning)
    jobs = {"badges": run_badges, "worlds": run_worlds, "value": run_value, "speed": run_speed}
    jobs |= {"null": lambda runs: run_best(runs, 0), "peak": lambda runs: run_best(runs, 1)}
    jobs["top"] = partial(run_badges, n=20_000, pages=top_listing)
    print(f"{sys.argv[1]}, {sys.argv[2]} runs")
    jobs[sys.argv[1]](int(sys.argv[2]))
