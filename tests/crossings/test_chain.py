"""One call's output is the next call's input."""

import numpy as np
import pandas as pd
import pytest

from qinikit import QiniError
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
