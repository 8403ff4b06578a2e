"""Speed and memory, as ratios measured in one run.

    python -m tests.benchmarks.speed [section ...]

tutorials/reference/benchmarks.md has the method and the current figures.
"""

import os
import subprocess
import sys
import tempfile
import time
import tracemalloc
import warnings

import numpy as np
import pandas as pd

import qinikit
from qinikit._core import augmentation

ESTIMATORS = ["naive", "ipw", "fractional", "additive", "beta=2"]
ROLES = {"cluster": "c", "treatment": "w", "outcome": "y", "score": "s", "propensity": 0.5}


def seconds(work, repeats=7):
    """The best of several runs, which is the least disturbed by the rest of the machine."""
    times = []
    for _ in range(repeats):
        start = time.perf_counter()
        work()
        times.append(time.perf_counter() - start)
    return min(times)


def ratio(work, baseline, repeats=7):
    """The two take turns, since the machine's speed drifts."""
    times = np.array([(seconds(work, 1), seconds(baseline, 1)) for _ in range(repeats)])
    return times[:, 0].min() / times[:, 1].min()


def peak_bytes(work):
    tracemalloc.start()
    work()
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    return peak


def experiment(n_clusters, dense):
    rng, n = np.random.default_rng(0), n_clusters * 11
    cluster = np.repeat(np.arange(n_clusters), 11)
    return pd.DataFrame(
        {
            "c": rng.permutation(cluster) if dense else cluster,
            "w": rng.integers(0, 2, n),
            "y": rng.normal(size=n) if dense else (rng.random(n) < 0.02).astype(int),
            "s": rng.normal(size=n),
        }
    )


def one_sort(scores, repeats=7):
    scores = np.asarray(scores)
    return seconds(lambda: np.argsort(scores), repeats)


def call(df, **more):
    return lambda: df.qini(**ROLES | more).to_frame()


def curve():
    for n_clusters, repeats in ((100_000, 7), (1_000_000, 2)):
        for dense in (False, True):
            df = experiment(n_clusters, dense)
            sort = one_sort(df["s"], repeats)
            row = {e: seconds(call(df, estimator=e), repeats) / sort for e in ESTIMATORS}
            memory = max(peak_bytes(call(df, estimator=e)) for e in ESTIMATORS) / len(df)
            shape = f"{len(df):,} rows, {'continuous, shuffled' if dense else 'sparse, grouped'}"
            yield {"data": shape, **row, "bytes a row": memory, "sort (ms)": 1000 * sort}


def peers():
    from causalml.metrics import get_qini
    from sklift.metrics import qini_curve

    df = experiment(100_000, dense=False)
    sort, plain = one_sort(df["s"]), df[["y", "w", "s"]]
    runs = {
        "qinikit, additive": call(df),
        "causalml get_qini": lambda: get_qini(plain, outcome_col="y", treatment_col="w"),
        "scikit-uplift qini_curve": lambda: qini_curve(df["y"], df["s"], df["w"]),
    }
    for name, work in runs.items():
        yield {"function": name, "sorts": seconds(work) / sort}


def scale():
    """The other libraries' curves over p × our naive total."""
    from causalml.metrics import get_qini
    from sklift.metrics import qini_curve

    df = qinikit.simulate(500_000, 1, "none", propensity=0.3).frame(["treated", "bought", "score"])
    df["score"] += np.random.default_rng(0).normal(0, 0.01, len(df))
    curve = df.qini("bought ~ treat(treated) + score(score)", estimator="naive")
    causalml = get_qini(df, outcome_col="bought", treatment_col="treated")["score"]
    sklift = qini_curve(df["bought"], df["score"], df["treated"])
    for fraction in (0.25, 0.5, 1):
        ours = df["treated"].mean() * curve.at(fraction=fraction, per="total").estimate
        top = round(fraction * len(df))
        theirs = {"causalml": causalml[top], "scikit-uplift": np.interp(top, *sklift)}
        yield {"fraction": fraction} | {name: gain / ours for name, gain in theirs.items()}


def inference():
    for dense in (False, True):
        df = experiment(100_000, dense)
        rng = np.random.default_rng(1)
        df = df.assign(**{name: rng.normal(size=len(df)) for name in ("s2", "x1", "x2", "x3")})
        sort, plain = one_sort(df["s"]), seconds(call(df))
        fresh = [df.qini(**ROLES) for _ in range(7)]
        band = fresh[0].band

        def compare(df=df):
            both = df.qini.compare(**ROLES | {"score": ["s", "s2"]})
            return both.area_differences(), both.differences()

        total, fits = _augmented(df)
        yield {
            "data": "continuous" if dense else "sparse",
            "area / curve": seconds(lambda fresh=fresh: fresh.pop().auc) / plain,
            "band (sorts)": seconds(band) / sort,
            "band (MB)": peak_bytes(band) / 1e6,
            "compare (sorts)": seconds(compare) / sort,
            "compare (MB)": peak_bytes(compare) / 1e6,
            "curve (sorts)": plain / sort,
            "augmented less fits (sorts)": (total - fits) / sort,
            "fits (sorts)": fits / sort,
        }


def _augmented(df):
    """The time of a call with three covariates, and the part of it spent in the model fits."""
    real, spent = augmentation.fit_predict, []

    def timed(*args):
        start = time.perf_counter()
        predicted = real(*args)
        spent.append(time.perf_counter() - start)
        return predicted

    augmentation.fit_predict, runs = timed, []
    try:
        for _ in range(7):
            spent.clear()
            runs.append((seconds(call(df, covariates=["x1", "x2", "x3"]), 1), sum(spent)))
    finally:
        augmentation.fit_predict = real
    return min(runs)


def shapes():
    df = experiment(100_000, dense=True)
    sort, rows = one_sort(df["s"]), np.arange(len(df))
    frames = {
        "100,000 clusters of 11": df,
        "one cluster of 5,000 among singletons": df.assign(c=np.maximum(rows, 4_999)),
        "every size from 1 to 1,482": df.assign(c=np.sqrt(2 * rows + 0.25).round().astype(int)),
        "text ids": df.assign(c="buyer " + df["c"].astype(str)),
        "all scores tied": df.assign(s=1.0),
    }
    for name, frame in frames.items():
        row = {e: seconds(call(frame, estimator=e), 3) / sort for e in ESTIMATORS}
        memory = peak_bytes(call(frame, estimator="beta=2")) / len(df)
        yield {"shape": name, **row, "bytes a row": memory}


def as_people_run_them():
    """Each over the additive curve under coins."""
    df, d = experiment(100_000, dense=True), qinikit.designs
    rng = np.random.default_rng(1)
    trial = d.Thresholds({0: 0.2} | {step / 10: 0.08 for step in range(1, 11)})
    listing, may = rng.integers(0, 20_000, len(df)), rng.random(len(df)) < 0.7
    arms = d.WholeClusters({0: 0.4, 1: 0.3, 2: 0.3})
    by_arm = {"control": 0, "score": {1: "s", 2: "t"}, "expected_cost": {1: 1.0, 2: 2.0}}
    runs = {
        "Thresholds": call(
            df.assign(w=trial.assign(df, "c", score="s")["treated"]),
            design=trial,
            propensity=None,
            estimator="ipw",
        ),
        "unit=": call(df.iloc[listing].assign(c=df["c"].to_numpy(), u=listing), unit="u"),
        "eligible=": call(df.assign(e=may, w=df["w"] * may), eligible="e"),
        "three arms, by unit": call(
            df.assign(w=rng.integers(0, 3, len(df)), s=1.0, t=1.5), propensity=None, **by_arm
        ),
        "three arms, by cluster": call(
            df.assign(w=arms.assign(df, "c")["treated"], s=1.0, t=1.5),
            design=arms,
            propensity=None,
            estimator="ipw",
            **by_arm,
        ),
    }
    for name, work in runs.items():
        yield {"call": name, "additive curves": ratio(work, call(df))}


def answers():
    """What a user reads, with the curve that it comes from. Each over the additive curve alone."""
    df = experiment(100_000, dense=True)
    chosen = df.assign(p=df["s"] > 0)
    unranked = {role: name for role, name in ROLES.items() if role != "score"}
    runs = {
        "auto": call(df, estimator="auto"),
        "auto, with its summary": lambda: df.qini(**ROLES, estimator="auto").summary(),
        "a decision": lambda: df.qini(**ROLES).at(fraction=0.2).estimate,
        "a decision between two points": lambda: df.qini(**ROLES).at(fraction=0.205).estimate,
        "a decision, printed": lambda: repr(df.qini(**ROLES).at(fraction=0.2)),
        "a policy's gain": lambda: chosen.qini.value(**unranked, policy="p").gain,
    }
    for name, work in runs.items():
        yield {"call": name, "additive curves": ratio(work, call(df))}


def designs():
    """Each design's cost, and that of the regression, three arms and a Polars frame."""
    import polars

    df = experiment(100_000, dense=True)
    sort, d = one_sort(df["s"]), qinikit.designs
    five = d.Saturation([0, 0.25, 0.5, 0.75, 1])
    for design in (d.Coins(0.5), d.Holdout(0.2), five, d.Saturation([0.2, 0.4, 0.6, 0.8], True)):
        drawn = df.assign(w=design.assign(df, "c")["treated"])
        how = {"design": design, "propensity": None}
        names = ("additive", "beta=3", "regression", "auto")
        row = {e: seconds(call(drawn, estimator=e, **how), 3) / sort for e in names}
        memory = peak_bytes(call(drawn, estimator="regression", **how)) / len(df)
        yield {"data": repr(design), **row, "regression's bytes a row": memory}
    villages = df.assign(c=np.arange(len(df)) // 1_000)
    villages["w"] = five.assign(villages, "c")["treated"]
    how = {"design": five, "propensity": None}
    row = {e: seconds(call(villages, estimator=e, **how), 3) / sort for e in names}
    memory = peak_bytes(call(villages, estimator="regression", **how)) / len(df)
    yield {"data": "villages of 1,000, five shares", **row, "regression's bytes a row": memory}
    rng = np.random.default_rng(1)
    arms = df.assign(w=rng.integers(0, 3, len(df)), t=df["s"] + rng.normal(size=len(df)))
    how = {"control": 0, "score": {1: "s", 2: "t"}, "expected_cost": {1: 1.0, 2: 2.0}}
    how["propensity"] = dict.fromkeys(range(3), 1 / 3)
    row = {e: seconds(call(arms, estimator=e, **how), 3) / sort for e in names[:2]}
    yield {"data": "three arms", **row}
    yield {"data": "Polars", "additive": seconds(call(polars.from_pandas(df))) / sort}
    yield {"data": "pandas", "additive": seconds(call(df)) / sort}


def simulator():
    rng = np.random.default_rng(0)
    draw = seconds(lambda: (rng.random((100_000, 12)), rng.random((1_100_000, 11))))
    for world in ("max", "product", "exp_decay", "none"):
        market = qinikit.simulate(100_000, 11, world)
        simulate = seconds(lambda world=world: qinikit.simulate(100_000, 11, world).data, 3)
        # Half of the baseline scores are tied, which would slow the sort and flatter the ratio.
        score = market.score(noise=0.5)
        truth = seconds(lambda market=market, score=score: market.true_curve(score), 3)
        yield {"world": world, "simulate / draw": simulate / draw, "truth": truth / one_sort(score)}


def imports():
    with tempfile.TemporaryDirectory() as cache:  # both load from bytecode, as once installed
        env = os.environ | {"PYTHONPYCACHEPREFIX": cache, "PYTHONDONTWRITEBYTECODE": ""}

        def load(module):
            command = [sys.executable, "-c", f"import {module}"]
            return seconds(lambda: subprocess.run(command, env=env, check=True), 10)

        yield {"import qinikit / import pandas": load("qinikit") / load("pandas")}


def widgets():
    from tests.widgets.positions import WIDGETS, moves

    for name, make in WIDGETS.items():
        explorer = make()
        times = [seconds(move, 1) for move in moves(explorer)]
        yield {"widget": name, "median (s)": np.median(times), "slowest (s)": max(times)}


SECTIONS = {
    f.__name__: f
    for f in (
        *(curve, peers, scale, inference, shapes, designs, as_people_run_them),
        *(answers, simulator, imports, widgets),
    )
}

if __name__ == "__main__":
    warnings.simplefilter("ignore")
    for section in sys.argv[1:] or SECTIONS:
        try:
            table = pd.DataFrame(SECTIONS[section]())
        except ImportError as error:
            print(f'\n{section}\nskipped: {error}. Run pip install -e ".[test,benchmarks]".')
            continue
        print(f"\n{section}\n{table.to_string(index=False, float_format='{:.2f}'.format)}")
