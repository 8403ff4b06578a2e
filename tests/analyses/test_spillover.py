from itertools import product

import numpy as np
import pandas as pd
import pytest

import qinikit
from qinikit import QiniError, QiniWarning
from tests.shapes import Shape

FORMULA = "y ~ treat(w) + cluster(c) + saturation(share)"


def test_the_effects_are_differences_of_the_clusters_own_means():
    df = Shape(0, "complements", n=200, size=10, shares=[0.4, 0.8], fixed=True).data
    means = df.groupby(["share", "c", "w"])["y"].mean().unstack()
    found = df.qini.spillover(FORMULA).to_frame().set_index(["effect", "saturation"])
    direct = (means[1] - means[0])[0.4]
    assert found.loc["direct", 0.4][["estimate", "se"]].tolist() == pytest.approx(
        [direct.mean(), direct.sem()]
    )
    everyone = df.groupby(["share", "c"])["y"].mean()
    pairs = {
        "spillover_untreated": (means[0], means[0]),
        "spillover_treated": (means[1], means[1]),
        "total": (means[1], means[0]),
        "overall": (everyone, everyone),
    }
    for effect, (high, low) in pairs.items():
        expected = [
            0.4,
            high[0.8].mean() - low[0.4].mean(),
            np.hypot(high[0.8].sem(), low[0.4].sem()),
        ]
        assert found.loc[effect, 0.8][["versus", "estimate", "se"]].tolist() == pytest.approx(
            expected
        )


def test_small_clusters_with_nobody_in_a_group_do_not_pass_for_a_spillover():
    df = Shape(0, "ragged", n=30_000, size=3, shares=[0.2, 0.8]).data
    df["y"] = df.groupby("c")["w"].transform("size") + df["w"]
    found = df.qini.spillover(FORMULA).to_frame().query("effect.str.startswith('spill')")
    assert (found["estimate"].abs() < 3 * found["se"]).all()


def test_strata_with_different_chances_are_compared_like_with_like():
    df = Shape(0, "additive", n=6_000, size=10, shares=[0.2, 0.8]).data
    df["g"] = (df["c"] % 4 == 0) ^ (df["share"] == 0.8)
    found = df.assign(y=df["g"] + df["x"]).qini.spillover(FORMULA, strata="g").to_frame().iloc[-1]
    assert abs(found["estimate"]) < 3 * found["se"] < 0.15


def test_a_mislabelled_share_warns_and_a_missing_one_is_refused():
    df = qinikit.datasets.two_stage_trial().set_axis(["c", "share", "w", "y"], axis=1)
    with pytest.warns(QiniWarning, match="share 0.3 are 49"):
        found = df.assign(share=df["share"].replace(0.5, 0.3)).qini.spillover(FORMULA)
    assert "mark-rule" in found._repr_mimebundle_()["image/svg+xml"]
    assert not pd.isna(found.to_frame().drop(columns="versus")).any(axis=None)
    with pytest.raises(QiniError, match="saturation="):
        df.qini.spillover("y ~ treat(w) + cluster(c)")


@pytest.mark.parametrize("fixed", [False, True])
def test_every_effect_is_its_definition_over_all_assignments(fixed):
    """Each assignment occurs as often as the design makes it, in clusters of 4 and of 8."""

    def outcomes(w):
        return np.arange(len(w)) * (1 + w) + (w.sum() - w) ** 2 + 3 * w[0]

    rows, truth = [], {}
    for share, size in product([0.25, 0.75], [4, 8]):
        ways = np.array(list(product([0, 1], repeat=size)))
        chances = np.where(ways, share, 1 - share).prod(axis=1)
        chances = chances * (ways.sum(axis=1) == share * size if fixed else 1)
        chances, y = chances / chances.sum(), np.array([outcomes(w) for w in ways])
        for own in (0, 1):  # each unit's mean outcome, given its own treatment
            given = chances[:, None] * (ways == own)
            truth[share, own] = (
                truth.get((share, own), 0) + np.mean((given * y).sum(0) / given.sum(0)) / 2
            )
        for w, outcome, chance in zip(ways, y, chances, strict=True):
            rows += [
                pd.DataFrame({"c": len(rows), "w": w, "y": outcome, "share": share, "k": chance})
            ]
    design = qinikit.designs.Saturation([0.25, 0.75], fixed=fixed)
    found = pd.concat(rows).qini.spillover(FORMULA, weights="k", design=design).to_frame()
    assert found["estimate"][:5].tolist() == pytest.approx(
        [
            *(truth[share, 1] - truth[share, 0] for share in (0.25, 0.75)),
            *(truth[0.75, high] - truth[0.25, low] for high, low in [(0, 0), (1, 1), (1, 0)]),
        ]
    )


def test_under_coins_a_pure_spillover_is_no_direct_effect_and_the_errors_are_the_spread():
    runs = []
    for seed in range(150):
        df = Shape(seed, "additive", n=400, size=4, shares=[0.25, 0.75]).data
        df["y"] = df["x"] + df.groupby("c")["w"].transform("sum") - df["w"]
        runs.append(df.qini.spillover(FORMULA).to_frame())
    runs = pd.concat(runs).groupby(level=0)
    np.testing.assert_allclose(runs["estimate"].mean()[:5], [0, 0, 1.5, 1.5, 1.5], atol=0.05)
    np.testing.assert_allclose(runs["se"].mean(), runs["estimate"].std(), rtol=0.2)


def test_the_share_that_came_out_gets_the_curves_warning_and_no_interval():
    rng = np.random.default_rng(0)
    df = pd.DataFrame({"c": np.repeat(range(4_000), rng.integers(2, 4, 4_000))})
    df["w"] = rng.integers(0, 2, len(df))
    df["share"], df["y"] = (df.groupby("c")["w"].transform(how) for how in ("mean", "size"))
    with pytest.warns(QiniWarning, match="does not look like"):
        found = df.qini.spillover(FORMULA, outcome_per="unit")
    assert np.isinf(found.to_frame()["upper"]).all()
    assert "mark-symbol" in found._repr_mimebundle_()["image/svg+xml"]
