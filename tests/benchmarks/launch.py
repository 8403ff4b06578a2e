"""The launch question's figures: `python -m tests.benchmarks.launch [coverage|ab|pairs|speed]`.

`ab` needs tea-tasting, from the extra `benchmarks`.
"""

import sys
import time
import warnings

import numpy as np
import pandas as pd
from scipy import stats

import qinikit
from qinikit.designs import Saturation, WholeClusters
from tests.launches import METRICS, ROLES, Launch
from tests.random_worlds import COINS, FIRST_UNSEEN, FIVE


def holds(lower, upper, truth):
    return np.where(np.isnan(lower), np.nan, (lower <= truth) & (truth <= upper))


def one_launch(world, shares):
    df, how = world.frame(shares), {"design": Saturation(shares), "estimator": "auto"}
    new, rival, smaller = world.top("s", 0.4), world.top("rival", 0.4), world.top("s", 0.3)
    none, after, before = (world.values(policy) for policy in (0 * new, new, rival))
    curve = df.qini(f"orders ~ {ROLES} + score(s)", n_points=10, **how)
    at, bins, gain = curve.at(0.4), curve.bins(), after["orders"] - none["orders"]
    tenths = np.diff(world.truth("s")) / (world.size / 10)
    df = df.assign(new=new, rival=rival, smaller=smaller, half=df["c"] % 2)
    switch = df.qini.impact(f"{METRICS} ~ {ROLES} + policy(new) + versus(rival) + by(half)", **how)
    orders, rate, _, in_segment = (row for _, row in switch.to_frame().head(4).iterrows())
    change, odd = after["orders"] - before["orders"], slice(0, None, 2)
    rates = [x["returned"] / x["orders"] for x in (before, after)]
    of_half = world.values(new, odd)["orders"] - world.values(rival, odd)["orders"]
    nested = df.qini.impact(f"orders ~ {ROLES} + policy(new) + versus(smaller)", **how).to_frame()
    both = df.qini.compare(f"orders ~ {ROLES}", score=["s", "rival"], n_points=10, **how)
    gap = both.at(0.4).iloc[0]
    checks = {
        "relative": (at.relative.lower, at.relative.upper, gain / none["orders"]),
        "per_cost": (at.per_cost.lower, at.per_cost.upper, gain / after["spend"]),
        "bins": (bins["lower"], bins["upper"], tenths),
        "versus, two scores": (orders["lower"], orders["upper"], change),
        "versus, two cut-offs": (
            *nested.loc[0, ["lower", "upper"]],
            after["orders"] - world.values(smaller)["orders"],
        ),
        "versus in percent": (
            *orders[["relative_lower", "relative_upper"]],
            change / before["orders"],
        ),
        "versus in a segment": (in_segment["lower"], in_segment["upper"], of_half),
        "a ratio's change": (rate["lower"], rate["upper"], rates[1] - rates[0]),
        "a ratio in percent": (
            *rate[["relative_lower", "relative_upper"]],
            rates[1] / rates[0] - 1,
        ),
        "Comparison.at": (gap["lower"], gap["upper"], change if gap["first"] == "s" else -change),
    }
    row = {name: np.nanmean(holds(*check)) for name, check in checks.items()}
    return row | {
        f"paired width, 40% against {k}%": paired_width(df, world, k, how) for k in (30, 20)
    }


def paired_width(df, world, percent, how):
    """That of `versus` for two cut-offs of one score, over that of two unpaired gains."""
    df, roles = df.assign(old=world.top("s", percent / 100)), "orders ~ treat(w) + cluster(c)"
    row = df.qini.impact(roles, policy="new", versus="old", **how).to_frame().iloc[0]
    gains = (df.qini.value(roles, policy=policy, **how).gain for policy in ("new", "old"))
    return (row["upper"] - row["lower"]) / np.hypot(*(gain.upper - gain.lower for gain in gains))


def coverage(n_worlds=150):
    """Means over unseen random worlds, with one run of each."""
    rows = {"five shares": [], "coins": []}
    for seed in range(FIRST_UNSEEN, FIRST_UNSEEN + n_worlds):
        world = Launch(seed)
        for own, shares in zip(rows.values(), (FIVE, COINS), strict=True):
            own.append(one_launch(world, shares))
    print(pd.DataFrame({name: pd.DataFrame(own).mean() for name, own in rows.items()}).round(3))


def ab(n_runs=20):
    """The largest gap to tea-tasting in any estimate or end, over the width of its interval."""
    import tea_tasting as tt

    experiment = tt.Experiment(
        revenue=tt.Mean("revenue"), rate=tt.RatioOfMeans("orders", "sessions")
    )
    gaps = []
    for seed in range(n_runs):
        users = tt.make_users_data(rng=seed, return_type="pandas")
        theirs = experiment.analyze(users)
        formula = "cbind(revenue, ratio(orders, sessions)) ~ treat(variant) + cluster(user)"
        ours = users.qini.impact(formula, design=WholeClusters(0.5)).to_frame()
        for (_, row), result in zip(ours.iterrows(), theirs.values(), strict=True):
            for ours_is, theirs_is in (("", "effect_size"), ("relative_", "rel_effect_size")):
                a = row[[ours_is[:-1] or "change", f"{ours_is}lower", f"{ours_is}upper"]]
                b = [getattr(result, theirs_is + end) for end in ("", "_ci_lower", "_ci_upper")]
                gaps.append(np.abs(a.to_numpy(float) - b).max() / (b[2] - b[1]))
    print(f"largest gap: {max(gaps):.3f} of the interval; median {np.median(gaps):.3f}")


def blocked_trial(rng, n_blocks, block, spread):
    """Villages of 5 in blocks, half of each treated. The effect is 0.3 a unit."""
    village = np.arange(n_blocks * block * 5) // 5
    w = rng.permuted(np.tile(np.arange(block) < block // 2, (n_blocks, 1)), axis=1).ravel()[village]
    x, shared = rng.normal(size=n_blocks * block)[village], rng.normal(size=n_blocks)
    y = 0.3 * w + spread * shared[village // block] + 0.3 * x + rng.normal(size=len(w))
    return pd.DataFrame({"c": village, "block": village // block, "w": w, "x": x, "y": y, "s": 1})


def pairs(n_runs=500):
    """Coverage in 30 blocks, and the width over that of a t-test on the blocks' differences."""
    rows = []
    for block in (2, 3, 4, 10):
        design = WholeClusters(block // 2 / block)
        for covariates in ("", " + x", " + C(block)"):
            rng, runs = np.random.default_rng([block, len(covariates)]), []
            for _ in range(n_runs):
                df = blocked_trial(rng, 30, block, spread=3)
                formula = f"y ~ treat(w) + score(s) + cluster(c) + strata(block){covariates}"
                end = df.qini(formula, design=design, estimator="auto", n_points=1).at(
                    1, per="unit"
                )
                gaps = df.groupby(["block", "w"])["y"].mean().unstack().diff(axis=1).iloc[:, 1]
                by_t = np.ptp(stats.ttest_1samp(gaps, 0).confidence_interval())
                runs.append(
                    [end.estimate, end.lower <= 0.3 <= end.upper, end.upper - end.lower, by_t]
                )
            estimate, covered, width, by_t = np.mean(runs, axis=0)
            rows.append([block, covariates, estimate, covered, width / by_t])
    columns = ["block", "covariates", "estimate", "coverage", "width over a t-test's"]
    print(pd.DataFrame(rows, columns=columns).round(3).to_string(index=False))


def speed():
    """Three metrics in four segments, with `versus`, on 1.1 million rows, in `auto` curves."""

    def best_of_five(call):
        seconds = []
        for _ in range(5):
            start = time.process_time()
            call()
            seconds.append(time.process_time() - start)
        return min(seconds)

    design, roles = Saturation(FIVE), "treat(treated) + cluster(buyer)"
    df = qinikit.simulate(n_buyers=100_000, n_items=11, design=design, seed=0).data
    returned = df["bought"] * (np.random.default_rng(0).random(len(df)) < 0.1)
    df = df.assign(returned=returned, country=np.array(list("abcd"))[df["buyer"] % 4])
    df = df.assign(revenue=df["bought"] * df["price"], new=df["score"] > 0.2, old=df["price"] < 30)
    formula = (
        f"cbind(bought, revenue, returned) ~ {roles} + policy(new) + versus(old) + by(country)"
    )
    curve = best_of_five(
        lambda: df.qini(f"bought ~ {roles}", score="score", design=design, estimator="auto")
    )
    impact = best_of_five(lambda: df.qini.impact(formula, design=design))
    print(f"impact takes {impact / curve:.1f} curves")


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    for name in sys.argv[1:] or ["coverage", "ab", "pairs", "speed"]:
        globals()[name]()
