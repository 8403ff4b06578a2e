"""One call's output is the next call's input."""

import numpy as np
import pandas as pd
import pytest
from sklearn.linear_model import Ridge

from qinikit import QiniError
from qinikit.designs import Coins, Holdout, Saturation, Thresholds
from tests.plain import small_data

pytestmark = small_data
ROLES = "y ~ treat(w) + cluster(c)"
#: The control's label, and the treatment's.
LABELS = [(0, 1), (1, 0), (True, False), (1, 2), ("old", "new"), ("yes", "no"), (1.0, -1.0)]


def pages(seed, labels=(0, 1), n=1_500):
    """Treating a unit adds 1 where x > 0, and loses 1 elsewhere."""
    rng = np.random.default_rng(seed)
    df = pd.DataFrame({"c": np.arange(3 * n) // 3, "x": rng.normal(size=3 * n)})
    return with_outcomes(df, rng.integers(2, size=len(df)), labels, rng)


def with_outcomes(df, treated, labels, rng):
    y = treated * np.sign(df["x"]) + 0.3 * rng.normal(size=len(df))
    return df.assign(w=np.array(labels)[treated], y=y)


@pytest.mark.parametrize("labels", LABELS, ids=str)
@pytest.mark.parametrize("fraction", [0, 0.3, 1])
def test_value_reads_a_curves_policy_or_says_that_it_is_ambiguous(labels, fraction):
    df, how = pages(0, labels), {"treated": labels[1], "propensity": 0.5}
    curve = df.qini(ROLES + " + score(x)", **how)
    policy, gain = curve.policy(df, fraction=fraction), curve.at(fraction=fraction).estimate
    df = df.assign(p=policy)
    for more, given in [("", {"policy": policy}), (f" + policy(p == {labels[1]!r})", {})]:
        assert df.qini.value(ROLES + more, **given, **how).gain.estimate == pytest.approx(gain)
    reads_as_flags = set(policy) <= {0, 1, "yes", "no"}
    if reads_as_flags and labels not in [(0, 1)]:
        with pytest.raises(QiniError, match="two ways"):
            df.qini.value(ROLES, policy="p", **how)
    else:
        assert df.qini.value(ROLES, policy="p", **how).gain.estimate == pytest.approx(gain)


def test_a_policy_of_several_arms_is_told_a_call_that_gives_its_gain():
    df = pages(0)
    df["w"] = np.random.default_rng(1).choice(["none", "a", "b"], len(df))
    df["minus"] = -df["x"]
    curve = df.qini(ROLES, score={"a": "x", "b": "minus"}, control="none")
    policy = curve.policy(df, fraction=0.5)
    for how in ({}, {"treated": "a"}):
        with pytest.raises(QiniError, match="policy == arm"):
            df.qini.value(ROLES, policy=policy, control="none", **how)
    advised = df.qini(ROLES, score={arm: policy == arm for arm in "ab"}, control="none")
    assert advised.at(fraction=1).estimate == pytest.approx(curve.at(fraction=0.5).estimate)


@pytest.mark.parametrize("seed", range(7))
def test_each_step_from_a_split_to_a_trial_agrees_with_the_one_before(seed):
    rng, labels = np.random.default_rng([seed, 1]), LABELS[seed % len(LABELS)]
    design = [Coins(0.4), Holdout(0.2), Saturation([0, 0.5, 1])][rng.integers(3)]
    cluster = np.repeat(np.arange(4_000), rng.integers(1, 5, 4_000))
    units = pd.DataFrame({"c": cluster, "x": rng.normal(size=len(cluster))})
    units["ok"] = rng.random(len(units)) < rng.choice([0.5, 2])
    if rng.random() < 0.5:
        units["c"] = "page " + units["c"].astype(str)
    units = units.sample(frac=1, random_state=seed)
    lost = units["c"].isin(rng.choice(units["c"].unique(), rng.choice([0, 400])))
    eligible = {} if units["ok"].all() else {"eligible": "ok"}
    how = {"treated": labels[1], "missing": "drop_clusters", **eligible}

    def run(assigned):
        df = with_outcomes(units, assigned["treated"].to_numpy(), labels, rng)
        return df.assign(y=df["y"].mask(lost))

    def truth(df, treats):
        kept = df[df["y"].notna()]
        return (np.sign(kept["x"]) * treats[kept.index]).sum() / kept["c"].nunique()

    train, test = run(design.assign(units, "c", seed, **eligible)).qini.split("c", seed=seed)
    assert not set(train["c"]) & set(test["c"]) and len(train) + len(test) == len(units)

    regressor = Ridge() if seed % 3 else None
    model = train.qini.learn(ROLES + " + x", design=design, model=regressor, **how)
    assert model.has_signal and model.predict(test).notna().equals(test["ok"])
    with pytest.raises(QiniError, match="learned from"):
        train.qini(ROLES, score=model, design=design, **how)

    curve = test.qini(ROLES, score=model, design=design, **how)
    decision, policy = curve.at(fraction=0.3), curve.policy(test, fraction=0.3)
    treats = policy == labels[1]
    assert curve.valid and not treats[~test["ok"]].any()
    assert treats[test["ok"]].mean() == pytest.approx(0.3, abs=0.03)
    assert decision.estimate == pytest.approx(truth(test, treats), abs=4 * decision.se)

    # Where scores tie, the curve is the mean over the coin that the policy then flips.
    value = test.qini.value(ROLES, policy=policy, design=design, **how)
    slack = 1e-9 if decision.tie_share in (0, 1) else 2 * decision.se
    assert value.gain.estimate == pytest.approx(decision.estimate, abs=slack)

    # The trial is on all the units, also those that the model learned from, but with new draws.
    trial = Thresholds([0, 0.3, 0.7])
    assigned = trial.assign(units, "c", seed + 100, score=model, **eligible)
    df, scores = run(assigned), model.predict(units)
    confirmed = df.qini(ROLES, score=model, design=trial, estimator="auto", **how)
    assert confirmed.valid
    for fraction in (0.3, 0.7):
        found, drew = confirmed.at(fraction=fraction), assigned["fraction"] == fraction
        treats = confirmed.policy(units, fraction=fraction) == labels[1]
        clear = drew & ~np.isclose(scores, found.threshold)
        assert (treats[clear] == assigned["treated"][clear]).mean() > 0.998
        assert found.estimate == pytest.approx(truth(df, treats), abs=4 * found.se)
