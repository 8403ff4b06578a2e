import numpy as np
import pandas as pd
import pytest

import qinikit
from qinikit import QiniError

WORLDS = ["max", "product", "exp_decay", "none", lambda a: a.mean(axis=1) ** 0.5]


def by_hand(market, policy, world, temperature=0.1, decay=0.5):
    """Each item's chance of purchase, buyer by buyer, from the paper's equations."""
    df, (omega0, omega1) = market.data, market._world.omega
    x, z = df.filter(regex=r"^x\d").to_numpy(), df.filter(regex=r"^z\d").to_numpy()
    lift = 0.8 * ((x @ omega1) * z).sum(axis=1) * (df["score"] != 0)
    appeal, chances = (((x @ omega0) * z).sum(axis=1) + policy * lift).to_numpy(), []
    for rows in df.groupby("buyer").indices.values():
        a = appeal[rows]
        eta = {
            "max": max(a),
            "product": 1 - np.prod(1 - a),
            "exp_decay": sum(decay ** (r + 1) * v for r, v in enumerate(sorted(a, reverse=True))),
        }.get(world, a.mean() ** 0.5)
        softmax = np.exp(a / temperature) / np.exp(a / temperature).sum()
        chances.extend(a if world == "none" else eta * softmax)
    return np.array(chances)


@pytest.mark.parametrize("world", WORLDS)
@pytest.mark.parametrize("n_items", [4, (1, 6)])
def test_the_true_curve_is_the_papers_equations_policy_by_policy(world, n_items):
    market = qinikit.simulate(60, n_items, world, temperature=0.2, decay=0.4)
    df, score = market.data, market.score(noise=0.3)
    rank, expected = pd.Series(score).rank(ascending=False), []
    for k in range(5):
        policy = (rank <= np.floor(k * len(df) / 4 + 0.5)).to_numpy()
        chance = by_hand(market, policy, world, 0.2, 0.4)
        np.testing.assert_allclose(market.probabilities(policy), chance)
        cost = chance @ (0.08 * df["price"] * policy)
        profit = chance @ (df["price"] * (0.10 + 0.05 * df["z2"])) - cost
        expected.append(np.array([chance.sum(), profit, cost]) / 60)
        value = market.true_value(policy, outcome="profit")
        assert [value.value, value.cost] == pytest.approx(expected[-1][1:])
        assert value.gain == pytest.approx(expected[-1][1] - expected[0][1])
    bought, profit = (
        market.true_curve(score, 4, outcome=o).to_frame() for o in ("bought", "profit")
    )
    found = np.column_stack([bought["gain"], profit["gain"], bought["budget"]])
    np.testing.assert_allclose(found, np.array(expected) - expected[0], atol=1e-12)
    np.testing.assert_allclose(
        market.true_curve(score, 4, cost=False).to_frame()["gain"], bought["gain"]
    )


@pytest.mark.parametrize("world", WORLDS)
def test_brute_force_purchases_average_to_the_exact_value(world):
    market = qinikit.simulate(100_000, (1, 4), world)
    df = market.frame(["buyer", "treated", "bought", "profit", "cost"])
    totals = df.groupby("buyer").sum()
    exact = {o: market.true_value("treated", outcome=o).value for o in ("bought", "profit")}
    for name, truth in (exact | {"cost": market.true_value("treated").cost}).items():
        assert abs(totals[name].mean() - truth) < 4 * totals[name].sem()
    assert (totals["bought"].max() == 1) == (world != "none")


def test_ties_in_the_truth_are_one_coin_for_each_buyer():
    market = qinikit.simulate(500, 4, "max")
    everything = market.true_value(np.ones(2_000)).gain
    gains = market.true_curve(np.zeros(2_000), 4).to_frame()["gain"]
    np.testing.assert_allclose(gains, np.linspace(0, everything, 5))


def test_each_parameter_does_what_it_says():
    def p(x):
        return 0.1 + 0.8 * x[:, 0]

    df = qinikit.simulate(
        20_000, 3, propensity=p, responder_share=0.2, discount=0.05, margin=0.3
    ).data
    np.testing.assert_allclose(df["propensity"], 0.1 + 0.8 * df["x1"])
    assert df.loc[df["x1"] > 0.5, "treated"].mean() == pytest.approx(0.7, abs=0.01)
    assert (df["score"] > 0).mean() == pytest.approx(0.2, abs=0.01)
    np.testing.assert_allclose(df["cost"], 0.05 * df["price"] * df["treated"] * df["bought"])
    np.testing.assert_allclose(
        df["profit"] + df["cost"], df["bought"] * df["price"] * (0.3 + 0.05 * df["z2"])
    )


def test_a_fresh_sample_has_new_buyers_in_the_same_world():
    market = qinikit.simulate(20_000, seed=3)
    fresh, other = market.sample(seed=3), qinikit.simulate(20_000, seed=4)
    assert abs(np.corrcoef(market.data["x1"], fresh.data["x1"])[0, 1]) < 0.03
    assert fresh.true_curve().auc == pytest.approx(market.true_curve().auc, rel=0.01)
    assert not np.allclose(other._world.omega, market._world.omega)
    pd.testing.assert_frame_equal(market.data, qinikit.simulate(20_000, seed=3).data)


def test_pure_noise_is_unrelated_to_the_market_even_with_the_same_seed():
    market = qinikit.simulate(5_000, seed=0)
    np.testing.assert_array_equal(market.score(), market.data["score"])
    assert market.data.std().gt(0).sum() == 31
    varying = market.data.drop(columns="propensity")
    assert varying.corrwith(pd.Series(market.score(1, seed=0))).abs().max() < 0.03


def test_the_truth_follows_the_users_columns_and_not_their_row_order():
    market = qinikit.simulate(300)
    expected = market.true_curve(-market.data["price"]).auc
    market.data["cheap"] = -market.data["price"]
    market.data.loc[:, "z1"] = 0.0
    assert (
        market.true_curve("cheap").auc
        == market.true_curve(market.data["cheap"].sort_values()).auc
        == expected
    )
    assert market.frame(["z1"])["z1"].min() > 0


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"n_items": 0}, "at least 1"),
        ({"n_items": (5, 2)}, "at least 5"),
        ({"n_items": [2, 5]}, "tuple"),
        ({"n_buyers": 10**12}, "GB of memory"),
        ({"n_items": 10**12}, "GB of memory"),
        ({"propensity": 1}, "strictly between"),
        ({"propensity": lambda x: x[:, 0] * 2}, "strictly between"),
        ({"interference": "prodcut"}, "Did you mean 'product'"),
        ({"interference": lambda a: 10 * a.sum(axis=1)}, "from 0 to 1"),
        ({"interference": lambda a: a}, "one chance for each buyer"),
        ({"decay": 0.99, "n_items": 30}, "Lower the decay"),
        ({"temperature": 0}, "above 0"),
        ({"discount": 8}, "write 0.08"),
        ({"n_item": 3}, "Did you mean 'n_items'"),
    ],
)
def test_an_impossible_setting_is_refused(arguments, message):
    with pytest.raises(QiniError, match=message):
        qinikit.simulate(**{"n_buyers": 50} | arguments)


@pytest.mark.parametrize("score", ["scor", np.zeros(7), np.full(50, np.nan)])
def test_a_score_that_does_not_fit_the_market_is_refused(score):
    with pytest.raises(QiniError):
        qinikit.simulate(10).true_curve(score)
