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
