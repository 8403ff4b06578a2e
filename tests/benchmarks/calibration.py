"""Do the intervals, tests and choices do what they promise? By simulation.

    python -m tests.benchmarks.calibration [--most REPETITIONS] [--jobs PROCESSES] [section ...]

tutorials/reference/uncertainty.md has the current figures.
"""

import argparse
import sys
import warnings
from functools import partial
from itertools import product

import numpy as np
import pandas as pd
from joblib import Parallel, delayed
from sklearn.tree import DecisionTreeRegressor

import qinikit
from tests.plain import FORMULA, frame
from tests.random_worlds import COINS, FAMILIES, FIRST_UNSEEN, SCORES, RandomWorld
from tests.shapes import (
    FIVE,
    HELD_OUT,
    KINDS,
    MIRROR,
    MORE,
    SHAPES,
    SPILLOVERS,
    TURNING,
    FieldTrial,
    Kinds,
    Listings,
    Shape,
)
from tests.unlike import UNLIKE, Unlike
from tests.worlds import ROLES, Shop, Village, area, coverage_of, covers

REPETITIONS = 1_000
#: A cap on every section's repetitions, for a quicker run.
most = REPETITIONS
jobs = -1

#: Each world with an estimator that is unbiased in it.
UNBIASED = {
    "shop, no interference, 5 items": (partial(Shop, kind="none", items=5), "naive"),
    "shop, exp_decay, 3 items": (partial(Shop, kind="exp_decay"), "ipw"),
    "shop, max, 2 items": (partial(Shop, kind="max", items=2), "beta=2"),
    "village, additive": (partial(Village, kind="additive"), "additive"),
    "village, pairs": (partial(Village, kind="pairs"), "beta=2"),
    "village, fractional": (partial(Village, n=5_000, kind="fractional", largest=3), "fractional"),
}


def _quietly(once, seed):
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", qinikit.QiniWarning)
        return once(seed)


def repeat(once, repetitions=REPETITIONS, first=0):
    seeds = range(first, first + min(repetitions, most))
    return pd.DataFrame(Parallel(jobs)(delayed(_quietly)(once, seed) for seed in seeds))


#: For the penalised estimators, whose constants were chosen on the seeds before these.
repeat_unseen = partial(repeat, first=FIRST_UNSEEN)


FIFTEEN = [
    *("max", "exp_decay", "product"),
    *("additive", "complements", "threshold", "ragged", "worst spoils it", "best pair"),
    *MORE,
]
NAMED = [*FIFTEEN, "first one counts", "any one", *TURNING, *MIRROR, *HELD_OUT]
SETTINGS = list(product([(100_000, 11), (20_000, 5)], [FIVE, [0.5]]))


def _world(kind, n, size, shares, seed):
    """An experiment in one of the paper's worlds or of ours, and the true curve of any score."""
    if kind in SHAPES:
        world = Shape(seed, kind, n, size, shares)
        return world.data, lambda score: world.truth(score=score)
    design = qinikit.designs.Saturation(shares)
    market = qinikit.simulate(1, size, kind, design=design).sample(n, seed)
    df = market.frame(["buyer", "treated", "bought"]).set_axis(["c", "w", "y"], axis=1)
    df["s"] = market.score(0.5)
    return (
        df,
        lambda score: market.true_curve(df[score], 10, cost=False).to_frame()["gain"].to_numpy(),
    )


def _drawn(kind, n, size, shares, seed):
    df, truth = _world(kind, n, size, shares, seed)
    return df, truth("s")[1:]


def _judged(curve, truth, scale=None):
    """At the ten tenths. The error and the margin are over `scale`, or else the mean true gain."""
    frame, scale = curve.to_frame(), scale or np.abs(truth).mean()
    frame = frame[len(frame) // 10 :: len(frame) // 10]
    return {
        "held": ((frame["lower"] <= truth) & (truth <= frame["upper"])).to_numpy(),
        "error": np.mean((frame["gain"] - truth) ** 2) / scale**2,
        "margin": (frame["upper"] - frame["lower"]).mean() / 2 / scale,
        "above 0": (frame["lower"] > 0).mean(),
        "chose ipw": curve.estimator == "ipw",
    }


def in_percent(runs):
    """The error is a root mean square, and the margins are medians. The worst point is the tenth
    of the curve at which the intervals held the truth least often."""
    held, numbers = np.mean(list(runs["held"]), axis=0), runs.select_dtypes(["number", "bool"])
    summary = {"coverage": held.mean(), "worst point": held.min()} | dict(numbers.mean())
    summary["error"] **= 0.5
    summary |= dict(numbers.filter(like="margin").median())
    return {"runs": len(runs)} | {name: 100 * x for name, x in summary.items()}


def _two_scores(df, truths, scale, **how):
    """The first score's curve, and the difference of the two scores' areas."""
    how = {"estimator": "auto", "n_points": 10} | how
    both = df.qini.compare("y ~ treat(w) + cluster(c)", score=SCORES, **how)
    gap, true_gap = both.area_differences(*SCORES).iloc[0], area(truths[0] - truths[1])
    return _judged(both[SCORES[0]], truths[0][1:], scale) | {
        "difference: coverage": covers(gap, true_gap),
        "difference: margin": (gap["upper"] - gap["lower"]) / 2 / scale,
        "wrong winner": gap["lower"] > 0 > true_gap or gap["upper"] < 0 < true_gap,
    }


def random_world_once(shares, seed, draw=0, **options):
    """Errors and margins are over the world's peak gain."""
    world, design = RandomWorld(seed, **options), qinikit.designs.Saturation(shares)
    truths = [world.truth(score) for score in SCORES]
    judged = _two_scores(world.frame(shares, draw), truths, world.peak, design=design)
    return {"family": world.family} | judged


def random_worlds():
    """150 worlds, with two experiments in each. The aim is a coverage of 96% along the curve, and
    of 95% for the difference of two areas."""
    for shares in (FIVE, COINS):
        once = partial(random_world_once, shares)
        runs = pd.concat([repeat_unseen(partial(once, draw=draw), 150) for draw in range(2)])
        for family, of_family in [*runs.groupby("family", sort=False), ("all", runs)]:
            yield {"shares": len(shares), "family": family} | in_percent(of_family)


def two_kinds():
    """Two kinds of unit, and a score that puts one kind first. Under five shares, the aim is a
    coverage of 92% along the curve, and of 85% at its worst point."""

    def once(kind, shares, seed):
        world, design = Kinds(seed, kind, shares), qinikit.designs.Saturation(shares)
        truths = [world.truth(score) for score in SCORES]
        return _two_scores(world.data, truths, truths[0].max(), design=design)

    for shares, kind in product([FIVE, COINS], KINDS):
        runs = repeat_unseen(partial(once, kind, shares), 100)
        yield {"shares": len(shares), "world": kind} | in_percent(runs)


def option_once(option, shares, seed):
    """A random world of 10,000 clusters, in which one thing is not as in `random_worlds`."""
    sizes = {"ragged": {"ragged": True}, "clusters of 50": {"size": 50, "n": 4_000}}
    world = RandomWorld(seed, **{"n": 10_000} | sizes.get(option, {}))
    rng, design = np.random.default_rng([seed, 2]), qinikit.designs.Saturation(shares)
    df, how, peak = world.frame(shares), {"design": design}, world.peak
    truths, cluster = [world.truth(score) for score in SCORES], df["c"].to_numpy()
    if option == "strata":  # one stratum treats less, and has higher totals
        fewer, stratum = np.multiply(shares, 0.6), rng.integers(0, 2, world.n)
        share = np.where(stratum, rng.choice(fewer, world.n), rng.choice(shares, world.n))
        df = world.frame(treated=rng.random(len(df)) < share[cluster]).assign(g=stratum[cluster])
        df["y"] += df["g"] * world.noise / world.size
        how = {"strata": "g", "design": {0: design, 1: qinikit.designs.Saturation(fewer)}}
    if option == "weights":  # two in three of the clusters with strong pulls are not sampled
        strong = world.pull.mean(axis=1) > 1
        sampled = ~strong | (rng.random(world.n) < 1 / 3)
        df, how["weights"] = df.assign(k=1 + 2 * strong[cluster])[sampled[cluster]], "k"
    if option == "covariates":
        df["x"], how["covariates"] = rng.normal(size=world.n)[cluster], "x"
        df["y"] += 2 * world.noise * df["x"] / world.size
    if option in ("rare events", "cost"):  # neither can fall below 0
        least = -1 if option == "rare events" else 0
        tenths = [[world.totals(world.top(s, k / 10)) for k in range(11)] for s in SCORES]
        truths = ((np.array(tenths) - 5) / peak).clip(least).mean(axis=-1)
        gains, peak = ((world.totals(df["w"]) - 5) / peak).clip(least), 1
    if option == "rare events":  # 1% of the clusters have an event, and 2% at the peak gain
        df["y"] = 1 * (rng.random(world.n) < 0.01 * (1 + gains))[cluster] * ~df["c"].duplicated()
        truths, peak = 0.01 * truths, 0.01
    if option != "cost":
        return _two_scores(df, truths, peak, **how)
    # The cost follows the world, and the outcome is noise.
    paid = gains * rng.exponential(size=world.n) / np.bincount(cluster, df["w"]).clip(1)
    df = df.assign(paid=paid[cluster] * df["w"], y=rng.normal(size=len(df)))
    curve = df.qini(FORMULA, **how, cost="paid", estimator="auto", n_points=10)
    costs, truth = [curve.at(fraction=k / 10).cost for k in range(1, 11)], truths[0][1:]
    return {
        "held": np.array([covers(*pair) for pair in zip(costs, truth, strict=True)]),
        "error": np.mean(([cost.estimate for cost in costs] - truth) ** 2) / peak**2,
        "margin": np.mean([cost.upper - cost.lower for cost in costs]) / 2 / peak,
    }


def options():
    names = ["ragged", "clusters of 50", "strata", "weights", "covariates", "rare events", "cost"]
    for option, shares in product(names, [FIVE, COINS]):
        runs = repeat_unseen(partial(option_once, option, shares), 6 * len(FAMILIES))
        yield {"option": option, "shares": len(shares)} | in_percent(runs)


def _named(worlds, n, size):
    """The aim is a coverage of 90% along the curve, but for the mirror image under coins."""

    def once(kind, shares, seed):
        df, truth = _drawn(kind, n, size, shares, 100_000 * NAMED.index(kind) + seed)
        design = qinikit.designs.Saturation(shares)
        return _judged(df.qini(FORMULA, design=design, estimator="auto"), truth)

    for shares, kind in product([FIVE, COINS], worlds):
        runs = repeat_unseen(partial(once, kind, shares), 100)
        yield {"N": n, "M": size, "shares": len(shares), "world": kind} | in_percent(runs)


def named_small():
    return _named(NAMED, 20_000, 5)


def named_large():
    return _named(NAMED[3:], 100_000, 11)


def the_papers_worlds():
    return _named(NAMED[:3], 100_000, 11)


def looking_every_week():
    """No effect. An experiment grows by 1,000 clusters of five a week, and is read eight times."""

    def once(estimator, seed):
        df = frame(40_000, size=5, seed=seed)[1]
        how = {"propensity": 0.5, "estimator": estimator, "n_points": 5}
        looks = (df[: 5_000 * week].qini(FORMULA, **how).at(fraction=0.2) for week in range(1, 9))
        alarms = [not covers(look, 0) for look in looks]
        return {"at the last look": alarms[-1], "at any look": any(alarms)}

    for estimator in ("additive", "auto"):
        runs = repeat_unseen(partial(once, estimator), 200)
        yield {"estimator": estimator} | dict(100 * runs.mean())


def rare_events():
    """No effect, in 50,000 rows. The aim is that at most 7% of runs exclude 0 with no warning."""

    def once(rate, p, size, seed):
        rng, found = np.random.default_rng(seed), {}
        df = pd.DataFrame({"c": np.arange(50_000) // size, "s": rng.random(50_000)})
        df["w"], df["y"] = 1 * (rng.random((2, 50_000)) < [[p], [rate]])
        for estimator in ("auto", "additive"):
            curve = df.qini(FORMULA, propensity=p, estimator=estimator)
            frame = curve.to_frame()
            for percent in (5, 10):
                excludes = frame["lower"][percent] > 0 or frame["upper"][percent] < 0
                found[f"{estimator}, {percent}%"] = excludes
                found[f"{estimator}, {percent}%, unwarned"] = excludes and not curve._fit.cautions
        return found

    for size, rate, p in product([1, 5], [0.001, 0.003, 0.01, 0.99, 0.997], [0.1, 0.5, 0.8, 0.9]):
        runs = repeat_unseen(partial(once, rate, p, size), 200)
        yield {"M": size, "rate, %": 100 * rate, "propensity": p} | dict(100 * runs.mean())


def confounding():
    """Effects add up, but clusters differ in ways that could pass for curvature."""

    def once(kind, n, size, shares, seed):
        world = Unlike(seed, kind, n, size, shares)
        return _judged(world.data.qini(FORMULA, **world.how, estimator="auto"), world.truth()[1:])

    for ((n, size), shares), kind in product(SETTINGS, UNLIKE):
        runs = repeat_unseen(partial(once, kind, n, size, shares), 100)
        yield {"N": n, "M": size, "shares": len(shares), "world": kind} | in_percent(runs)


def the_papers_experiment():
    """100,000 buyers of 11 items, "max", coins: is the interval at a fifth above 0?"""

    def once(noise, seed):
        market = qinikit.simulate(100_000, 11, "max", seed=seed)
        df = market.frame(["buyer", "treated", "bought"]).set_axis(["c", "w", "y"], axis=1)
        df["s"] = market.score(noise)
        found = df.qini(FORMULA, propensity=0.5, estimator="auto").at(fraction=0.2)
        truth = market.true_curve(df["s"], 5, cost=False).to_frame()["gain"][1]
        return {"above 0": 100 * (found.lower > 0), "covers": 100 * covers(found, truth)}

    for noise in (0, 0.5):
        yield {"noise in the score": noise} | dict(repeat_unseen(partial(once, noise), 100).mean())


def comparisons():
    """Under coins: the difference in area from pure noise, and from each cluster's mean score."""

    def once(kind, n, size, seed):
        df, truth = _world(kind, n, size, [0.5], seed)
        df["noise"] = np.random.default_rng([seed, 1]).random(len(df))
        df["by cluster"] = df.groupby("c")["s"].transform("mean")
        scores, found = ["s", "noise", "by cluster"], {}
        how = {"propensity": 0.5, "estimator": "auto", "n_points": 10}
        curves = df.qini.compare("y ~ treat(w) + cluster(c)", score=scores, **how)
        for rival in scores[1:]:
            gap = curves.area_differences("s", rival).iloc[0]
            found[f"{rival}: covers"] = 100 * covers(gap, area(truth("s") - truth(rival)))
            found[f"{rival}: width"] = (gap["upper"] - gap["lower"]) / (2 * 1.96 * gap["se"])
        return found

    kinds = [*FIFTEEN[:6], "worst spoils it", "best pair", "envy", "first one counts", "any one"]
    for (n, size), kind in product([(100_000, 11), (20_000, 5)], kinds):
        runs = repeat_unseen(partial(once, kind, n, size), 100)
        yield {"N": n, "M": size, "world": kind} | dict(runs.mean())


def villages():
    """A field trial: the gain per farmer from treating half, and from treating a fifth."""

    def once(kind, fraction, seed):
        world, found = FieldTrial(seed, kind), {}
        design, truth = qinikit.designs.Saturation(world.SHARES), world.gain(fraction)
        for name in ("anonymous", "auto"):
            curve = world.data.qini(FORMULA, design=design, estimator=name)
            gain = curve.at(fraction=fraction, per="unit")
            found |= {
                f"{name}: bias": gain.estimate - truth,
                f"{name}: covers": 100 * covers(gain, truth),
                f"{name}: width": gain.upper - gain.lower,
            }
        return {"truth": truth} | found

    for fraction, kind in product([0.5, 0.2], SPILLOVERS):
        runs = repeat_unseen(partial(once, kind, fraction), 100)
        yield {"fraction": fraction, "spillover": kind} | dict(runs.mean())


TENTHS = qinikit.designs.Thresholds({0: 0.2} | {step / 10: 0.08 for step in range(1, 11)})


def _trial(kind, n, size, design, seed):
    """An experiment whose clusters draw thresholds on `s`, and the true curve."""
    if kind in SHAPES:
        world = Shape(seed, kind, n, size, [0])
        df, truth = world.data, world.truth()
        w = design.assign(df, "c", seed, score="s")["treated"].to_numpy()
        moved = SHAPES[kind](world, w == 1) - SHAPES[kind](world, w == 2)
        return df.assign(w=w, y=df["y"] + (moved / world.sizes)[world.cluster]), truth
    market = qinikit.simulate(1, size, kind, design=design).sample(n, seed)
    df = market.frame(["buyer", "treated", "bought", "score"]).set_axis([*"cwys"], axis=1)
    return df, market.true_curve(df["s"], 10, cost=False).to_frame()["gain"].to_numpy()


def thresholds():
    def once(kind, seed):
        df, truth = _trial(kind, 100_000, 11, TENTHS, seed)
        found = df.qini(FORMULA, design=TENTHS, estimator="auto").to_frame()[1:]
        return {
            "error": np.mean((found["gain"] - truth[1:]) ** 2) / truth[1:].mean() ** 2,
            "its own estimate": np.mean(found["se"] ** 2) / truth[1:].mean() ** 2,
            "coverage": ((found["lower"] <= truth[1:]) & (truth[1:] <= found["upper"])).mean(),
        }

    for kind in FIFTEEN:
        mean = repeat(partial(once, kind), 100).mean()
        yield {"world": kind} | dict(100 * mean ** [0.5, 0.5, 1])


def balanced():
    """400 villages of 10, in four strata that differ in both level and effect. Effects add up."""

    def once(design, estimator, seed):
        rng, village = np.random.default_rng(seed), np.arange(4_000) // 10
        df = pd.DataFrame({"c": village, "g": village % 4, "s": rng.random(4_000)})
        by = {"score": "s"} if design is TENTHS else {}
        df["w"] = design.assign(df, "c", **by, seed=seed, strata="g", balance=True)["treated"]
        effect = df["s"] * (1 + df["g"]) / 2
        df["y"] = df["g"] + effect * df["w"] + rng.normal(size=4_000)
        curve = df.qini(FORMULA, design=design, estimator=estimator, model="mean")
        found, truth = curve.at(fraction=0.5), effect[df["s"] > df["s"].median()].sum() / 400
        return {"coverage": found.lower <= truth <= found.upper, "not valid": not curve.valid}

    five = qinikit.designs.Saturation(FIVE)
    for design, estimator in [(five, "additive"), (five, "auto"), (TENTHS, "auto")]:
        mean = repeat(partial(once, design, estimator), 400).mean()
        yield {"design": type(design).__name__, "estimator": estimator} | dict(100 * mean)


def positivity():
    """3,000 clusters of 3 with outcomes near 20. Low scores are seldom treated."""

    def once(chance, estimator, seed):
        rng, df = frame(9_000, seed=seed)
        df["p"] = chances[chance](df["s"])
        df["w"] = 1 * (rng.random(len(df)) < df["p"])
        df["y"] += 20 + df["w"]
        curve = df.qini(FORMULA, propensity="p", estimator=estimator, n_points=10)
        end, warned = (
            curve.at(fraction=1),
            any(c.kind == "poor overlap" for c in curve._fit.cautions),
        )
        return {"coverage": end.lower <= 3 <= end.upper, "warned of overlap": warned}

    chances = {
        f"a third at {p:g}": lambda s, p=p: np.where(s < 1 / 3, p, 0.5)
        for p in (1e-5, 3e-4, 1e-3, 1e-2)
    } | {"logistic, from 0.02 to 0.98": lambda s: 1 / (1 + np.exp(4 - 8 * s))}
    for chance, estimator in product(chances, ["naive", "additive", "auto"]):
        mean = repeat(partial(once, chance, estimator), 200).mean()
        yield {"propensity": chance, "estimator": estimator} | dict(100 * mean)


def listings():
    """600 listings in 80,000 visits of five. `skew` is the exponent of their popularity."""

    def once(skew, estimator, more, seed):
        world, found = Listings(seed, skew=skew), {}
        how = {"propensity": 0.5, "estimator": estimator, "n_points": 4} | more
        curve = world.data.qini(FORMULA, unit="listing", **how)
        by_visit = world.data.assign(s=world.data["s"] + 1e-13 * world.data.index)
        plain = by_visit.qini(FORMULA, **how).to_frame().set_index("fraction")
        frame = curve.to_frame().set_index("fraction")
        for fraction in (0.25, 1):
            truth, ours, theirs = world.gain(fraction), frame.loc[fraction], plain.loc[fraction]
            found[f"covers at {fraction}"] = ours["lower"] <= truth <= ours["upper"]
            found[f"by visit, at {fraction}"] = abs(theirs["gain"] - truth) < 1.96 * theirs["se"]
        warned = any(c.kind == "few units" for c in curve._fit.cautions)
        return found | {"warned": warned, "not valid": not curve.valid}

    for skew, (estimator, more) in product(
        [0, 0.5, 1.2], [("additive", {}), ("additive", {"model": "mean"})]
    ):
        runs = repeat(partial(once, skew, estimator, more), 200)
        yield {"skew": skew, "estimator": estimator} | more | dict(100 * runs.mean())


def plans_of_one_policy():
    """The error per unit that `plan` predicts at one half, over the spread of 200 experiments."""
    d, formula = qinikit.designs, "y ~ treat(w) + score(s) + cluster(c)"

    def once(design, estimator, seed):
        world = FieldTrial(seed, "linear", 400)
        given = {"score": "s"} if isinstance(design, d.Thresholds) else {}
        w = design.assign(world.data, "c", seed, **given)["treated"].to_numpy()
        y = world.data["y"] - world.effects(world.data["w"].to_numpy()) + 0.05 * world.effects(w)
        curve = world.data.assign(w=w, y=y).qini(
            formula, design=design, estimator=estimator, model="mean", n_points=2
        )
        return {"miss": curve.to_frame()["gain"][1] / world.sizes.mean() - 0.05 * world.gain(0.5)}

    world = FieldTrial(1_000, "linear", 3_000)
    pilot = world.data.assign(y=world.data["y"] - world.effects(world.data["w"].to_numpy()))
    for design, estimator in [
        (d.Thresholds([0, 0.5]), "ipw"),
        (d.Thresholds([0, 0.25, 0.5, 1]), "ipw"),
        (d.Coins(0.5), "additive"),
        (d.Holdout(0.2), "additive"),
        (d.Saturation(FIVE), "additive"),
        (d.Saturation(FIVE), "anonymous"),
        (d.Saturation(FIVE), "regression"),
    ]:
        how = {"n_clusters": 400, "designs": [design], "fraction": 0.5, "per": "unit"}
        table = qinikit.plan(pilot, "y ~ score(s) + cluster(c)", **how, effect=0.45).table
        spread = repeat(partial(once, design, estimator), 200)["miss"].std()
        ratio = table.set_index("estimator")["error"][estimator] / spread
        yield {"design": repr(design), "estimator": estimator, "predicted / simulated": ratio}


def coverage():
    def once(make, estimator, score, more, seed):
        return coverage_of(make(seed), estimator, score, **more)

    runs = [(name, score, {}) for name in UNBIASED for score in ("s", "noise")]
    for name, score, more in [*runs, ("village, pairs", "s", {"covariates": "x"})]:
        make, estimator = UNBIASED[name]
        label = {"world": name, "estimator": estimator + " + x" * bool(more), "score": score}
        yield label | dict(100 * repeat(partial(once, make, estimator, score, more)).mean())


def boundary():
    def once(make, label, seed):
        world, (estimator, _, covariate) = make(seed), label.partition(" + ")
        curve = world.data.qini(
            **ROLES, estimator=estimator, covariates=covariate or None, n_points=10
        )
        frame, band, truth = curve.to_frame()[1:], curve.band()[1:], world.truth()[0][1:]
        miss, plain = abs(frame["gain"] - truth), 1.96 * frame["se"]
        stretch = ((band["upper"] - band["gain"]) / (frame["upper"] - frame["gain"])).max()
        return {
            "effective clusters": frame["effective_clusters"].median(),
            "skewness": curve._fit.gain.intervals.tails.skew,
            "plain pointwise": 100 * (miss <= plain).mean(),
            "plain band": 100 * (miss <= stretch * plain).all(),
            "our pointwise": 100 * (miss <= frame["upper"] - frame["gain"]).mean(),
            "our band": 100 * (miss <= band["upper"] - band["gain"]).all(),
            "warned": 100 * any("were widened" in str(c) for c in curve._fit.cautions),
        }

    runs = [
        (f"shop, 11 items, N = {n:,}", partial(Shop, n=n, items=11, noise=0.5), "ipw")
        for n in (2_000, 20_000)
    ]
    runs += [
        (f"shop, 5 items, N = {n:,}", partial(Shop, n=n, items=5, noise=0.5), "ipw")
        for n in (300, 1_000, 2_000, 4_000)
    ]
    runs += [
        (f"village, N = {n}", partial(Village, n=n), "additive") for n in (12, 24, 48, 96, 200)
    ]
    runs += [(f"village, N = {n:,}", partial(Village, n=n), "ipw") for n in (100, 1_000, 10_000)]
    quiet = partial(Village, kind="none", largest=15, clutter=0.05)
    runs += [
        (f"quiet village, p = {p}, N = {n:,}", partial(quiet, p=p, n=n), f"{estimator} + x")
        for estimator, p, n in (
            ("ipw", 0.3, 2_000),
            ("additive", 0.1, 2_000),
            ("beta=2", 0.1, 8_000),
            ("beta=2", 0.1, 4_000),
            ("beta=2", 0.1, 2_000),
            ("beta=3", 0.1, 2_000),
        )
    ]
    for name, make, estimator in runs:
        yield {"world": name, "estimator": estimator} | dict(
            repeat(partial(once, make, estimator)).mean()
        )


def false_alarms():
    true_nulls = {"none": 0, "additive": 1, "pairs": 2}

    def once(make, estimator, seed):
        world = make(seed)
        arguments = ROLES | {"n_points": 20}
        noise = world.data.qini(**arguments | {"score": "noise", "estimator": estimator})
        pair = world.data.qini.compare(
            **arguments | {"score": ["noise", "junk"]}, estimator=estimator
        )
        report = world.data.qini.diagnose(**arguments, cost="cost")
        p_values = {"noise v. random": noise.versus_random().p_value}
        if isinstance(world, Village):  # a shop's `junk` is the buyer's, so not pure noise
            p_values["noise v. noise"] = pair.area_differences()["p_value"][0]
        gain, cost = (
            report.interference[report.interference["of"] == of] for of in ("gain", "cost")
        )
        first = true_nulls.get(world.kind, 3)
        # A village pays a fixed price for each treated unit, so its cost has no interference.
        nulls = pd.concat([gain[first:], cost[0 if isinstance(world, Village) else first :]])
        for row in nulls.itertuples():
            p_values[f"{row.of}: {row.simpler} v. {row.richer}"] = row.p_value
        p_values |= dict(zip(report.assignment["check"], report.assignment["p_value"], strict=True))
        return {name: 100 * (p < 0.05) for name, p in p_values.items()}

    for name, (make, estimator) in UNBIASED.items():
        yield {"world": name} | dict(repeat(partial(once, make, estimator), 400).mean())


def augmentation():
    models = {
        "plain": {},
        "strong": {"covariates": "x"},
        "useless": {"covariates": "junk", "model": DecisionTreeRegressor()},
    }

    def once(make, estimator, seed):
        world, errors = make(seed), {}
        truth = world.truth()[0]
        for name, more in models.items():
            curve = world.data.qini(**ROLES, estimator=estimator, n_points=10, seed=seed, **more)
            error = curve.to_frame()["gain"].to_numpy() - truth
            errors |= {name: np.mean(error**2), f"{name} area": area(error)}
        return errors

    for kind, estimator in [
        ("none", "naive"),
        ("additive", "additive"),
        ("pairs", "beta=2"),
        ("fractional", "fractional"),
        ("pairs", "ipw"),
    ]:
        runs = repeat(partial(once, partial(Village, kind=kind, largest=3), estimator))
        yield {
            "world": f"village, {kind}",
            "estimator": estimator,
            "MSE, strong / plain": runs["strong"].mean() / runs["plain"].mean(),
            "MSE, useless / plain": runs["useless"].mean() / runs["plain"].mean(),
        } | {
            f"bias / its error, {m}": runs[f"{m} area"].mean() / runs[f"{m} area"].sem()
            for m in models
        }


def beta():
    def once(make, seed):
        world = make(seed)
        truth, row = world.truth()[0], {}
        orders = [1, 2, 3, 4, "auto", "mse"]
        curves = world.data.qini.compare(**ROLES, estimator="beta", beta=orders, n_points=10).curves
        for order, curve in zip(orders, curves.values(), strict=True):
            row[order] = np.mean((curve.to_frame()["gain"] - truth) ** 2)
        auto = curves["beta=auto"]
        return row | {"mean β": auto.beta, "covers": covers(auto.auc, area(truth))}

    runs = [
        (f"shop, {kind}", items, n, partial(Shop, n=n, kind=kind, items=items, noise=0.5, world=1))
        for kind in ("max", "product", "exp_decay")
        for items, n in ((3, 5_000), (3, 100_000), (6, 30_000), (11, 5_000), (11, 100_000))
    ]
    runs += [
        (f"village, {kind}", "1 to 6", n, partial(Village, n=n, kind=kind))
        for kind in ("additive", "pairs", "fractional")
        for n in (2_000, 50_000)
    ]
    for name, items, n, make in runs:
        mean = repeat(partial(once, make), 100).mean()
        fixed = mean[[1, 2, 3, 4]]
        yield {"world": name, "M": items, "N": n, "best β": fixed.idxmin()} | {
            "auto's mean β": mean["mean β"],
            "auto / best": mean["auto"] / fixed.min(),
            "mse / best": mean["mse"] / fixed.min(),
            "auto's area covered": 100 * mean["covers"],
        }


def budgets():
    """Sharply concave curves: the top twentieth gains a hundred times what the rest do."""

    def once(estimator, budget, n_points, seed):
        rng, n = np.random.default_rng(seed), 40_000
        df = pd.DataFrame({"c": np.arange(n) // 2, "w": rng.integers(0, 2, n), "s": rng.random(n)})
        df["y"] = rng.normal(size=n) + df["w"] * np.where(df["s"] > 0.95, 10, 0.1)
        df["k"] = 10 * df["w"] * (rng.random(n) < 0.1)
        formula = "y ~ treat(w) + score(s) + cluster(c) + cost(k)"
        curve = df.qini(formula, propensity=0.5, estimator=estimator, n_points=n_points)
        found, top = curve.at(budget=budget), 2 * (df["s"] > 0.95).mean()
        truth = 10 * min(budget, top) + 0.1 * max(budget - top, 0)
        spent = 2 * found.fraction
        return {"gain": 100 * covers(found, truth), "its cost": 100 * covers(found.cost, spent)}

    for estimator, budget in product(["naive", "additive"], [0.06, 0.09, 0.1, 0.11, 0.3]):
        found = repeat(partial(once, estimator, budget, 10)).mean()
        yield {"estimator": estimator, "budget (the knee is at 0.1)": budget} | dict(found)


def plans():
    """The error that `plan` predicts from a pilot, over the spread of 200 experiments."""

    def once(kind, n, size, shares, seed):
        df, truth = _drawn(kind, n, size, shares, seed)
        how = {"design": qinikit.designs.Saturation(shares), "model": "mean", "n_points": 10}
        curves = df.qini.compare(FORMULA, estimator=names, **how).curves
        return {e: c.to_frame()["gain"].to_numpy()[1:] - truth for e, c in curves.items()}

    names = ["naive", "additive", "beta=2", "regression", "ipw"]
    kinds = ["max", "exp_decay", "product", "additive", "complements", "threshold", "ragged"]
    for (n, size), shares, kind in product([(10_000, 5), (20_000, 11)], [FIVE, [0.5]], kinds):
        runs = repeat(partial(once, kind, n, size, shares), 200)
        pilot, truth = _drawn(kind, 3_000, size, FIVE, 1_000)
        how = {"n_clusters": n, "designs": [qinikit.designs.Saturation(shares)]}
        blind, told = (
            qinikit.plan(pilot, "y ~ score(s) + cluster(c)", **how, effect=effect).table.set_index(
                "estimator"
            )["error"]
            for effect in (None, float(truth[-1]))
        )
        spread = {e: np.stack(runs[e]).var(axis=0, ddof=1).mean() ** 0.5 for e in names}
        ratios = {e: blind[e] / spread[e] for e in names}
        ratios["regression, given the effect"] = told["regression"] / spread["regression"]
        yield {"N": n, "M": size, "shares": len(shares), "world": kind} | ratios


def plans_in_random_worlds():
    """What `plan` predicts for the regression, given the true effect, over what one experiment
    gave. It is also asked for the clusters that give that experiment's margin, and its power."""

    def once(shares, seed):
        world, design = RandomWorld(seed, 10_000), qinikit.designs.Saturation(shares)
        df, how = world.frame(shares), {"design": design, "estimator": "regression", "n_points": 10}
        both = df.qini.compare("y ~ treat(w) + cluster(c)", score=SCORES, **how)
        curve, gap = both["s"].to_frame()[1:], both.area_differences().iloc[0]
        margin = np.sqrt(np.mean((curve["upper"] - curve["lower"]) ** 2)) / 2
        wanted = {"precision": margin, "gap": (gap["upper"] - gap["lower"]) / 2 + 0.84 * gap["se"]}
        how = {"n_clusters": world.n, "designs": [design], "effect": float(world.truth()[-1])}
        plan = qinikit.plan(df, cluster="c", outcome="y", score=SCORES, **how | wanted)
        row = plan.table.set_index("estimator").loc["regression"]
        return {
            "error": row["error"] / np.sqrt(np.mean(curve["se"] ** 2)),
            "margin": row["margin"] / margin,
            "clusters for the margin": row["clusters_needed"] / world.n,
            "clusters for the gap": row["clusters_to_tell_apart"] / world.n,
        }

    for shares in (FIVE, COINS):
        runs = repeat_unseen(partial(once, shares), 30)
        for quantile in (0.1, 0.5, 0.9):
            yield {"shares": len(shares), "quantile": quantile} | dict(runs.quantile(quantile))


def bootstrap():
    def once(make, estimator, seed):
        curve = make(seed).data.qini(**ROLES, cost="cost", estimator=estimator, n_points=20)
        resampled, budget = curve.bootstrap(200, seed), 0.4 * curve.to_frame()["budget"].max()
        return {
            "pointwise": (resampled.to_frame()["se"] / curve.to_frame()["se"])[1:].mean(),
            "area": resampled.auc.se / curve.auc.se,
            "at budget": resampled.at(budget=budget).se / curve.at(budget=budget).se,
        }

    for name, (make, estimator) in UNBIASED.items():
        yield {"world": name} | dict(repeat(partial(once, make, estimator), 20).mean())


SECTIONS = {
    f.__name__: f
    for f in (
        *(random_worlds, two_kinds, options, named_small, named_large, the_papers_worlds),
        *(looking_every_week, rare_events),
        *(confounding, the_papers_experiment, comparisons, villages),
        *(thresholds, balanced, listings, plans_of_one_policy),
        *(coverage, boundary, positivity, false_alarms),
        *(augmentation, beta, budgets, plans, plans_in_random_worlds, bootstrap),
    )
}

if __name__ == "__main__":
    parser = argparse.ArgumentParser()
    parser.add_argument("sections", nargs="*", help=", ".join(SECTIONS))
    parser.add_argument("--most", type=int, default=most, help="repetitions, at most")
    parser.add_argument("--jobs", type=int, default=jobs, help="processes; by default, every core")
    arguments = parser.parse_args()
    most, jobs = arguments.most, arguments.jobs
    for section in arguments.sections or SECTIONS:
        rows = []
        for row in SECTIONS[section]():  # a section can take an hour, so each row shows at once
            rows.append(row)
            print(
                *(f"{x:.4g}" if isinstance(x, float) else x for x in row.values()), file=sys.stderr
            )
        table = pd.DataFrame(rows).to_string(index=False, float_format="{:.2f}".format, na_rep="")
        print(f"\n{section}\n{table}", flush=True)
