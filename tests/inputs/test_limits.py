import subprocess
import sys

import numpy as np
import pandas as pd
import pytest

from qinikit import QiniError
from tests.plain import PLAIN, RAGGED, small_data
from tests.worlds import ROLES

pytestmark = small_data


@pytest.fixture(scope="module")
def huge():
    rng = np.random.default_rng(0)
    columns = {
        "w": rng.integers(0, 2, 20_000),
        "y": rng.normal(size=20_000),
        "s": rng.random(20_000),
    }
    return pd.DataFrame({"c": np.repeat(range(4), 5_000), "p": 0.5} | columns)


@pytest.mark.parametrize("estimator", [*PLAIN, "beta=30", "beta=5000", "beta=auto", "beta=mse"])
def test_clusters_of_thousands_give_finite_numbers(huge, estimator):
    assert np.isfinite(huge.qini(**ROLES, estimator=estimator).to_frame().to_numpy(float)).all()


def test_past_the_limit_on_beta_the_refusal_names_a_usable_estimator(huge):
    with pytest.raises(QiniError, match='past the limits.*"additive"'):
        huge.qini(**ROLES, estimator="beta", beta=2_500)


@pytest.mark.parametrize("estimator", ["ipw", "fractional"])
def test_a_weight_that_overflows_is_refused(huge, estimator):
    with pytest.raises(QiniError, match='too large.*"additive"'):
        huge.assign(w=huge["c"] % 2).qini(**ROLES, estimator=estimator)


def test_work_on_every_cluster_at_every_point_has_a_limit(ragged):
    curve = ragged.qini(**RAGGED | {"n_points": 1_001})
    for work in (curve.band, curve.random_baseline):
        with pytest.raises(QiniError, match="lower n_points"):
            work()


@pytest.mark.skipif(sys.platform != "linux", reason="caps on memory and time need Linux")
def test_refusals_come_before_the_work_under_a_cap_on_memory_and_time():
    script = """
import resource, warnings
import numpy as np, qinikit
warnings.simplefilter("ignore")
df = qinikit.simulate(20, 2_000).frame(["buyer", "treated", "bought", "score"])
df["id"] = np.arange(len(df)).astype(str).astype(object) + "x"
formula = "bought ~ treat(treated) + score(score) + cluster(buyer)"
curve = df.qini(formula)
with open("/proc/self/statm") as status:
    used = int(status.read().split()[0]) * resource.getpagesize()
resource.setrlimit(resource.RLIMIT_AS, (used + 2**30, used + 2**30))
resource.setrlimit(resource.RLIMIT_CPU, (30, 30))
for work in (
    lambda: df.qini(formula, estimator="beta", beta=1_000),
    lambda: df.qini(formula, n_points=10**10),
    lambda: df.qini(formula + " + id"),
    lambda: df.qini(formula + " + C(buyer * 15 + np.arange(len(buyer)) % 15):"
    "C((score * 1e6 // 1) % 300)"),
    lambda: df.qini(formula + " + C((score * 1e6 // 1) % 900)"),
    lambda: curve.bootstrap(10**9),
    lambda: qinikit.simulate(10**12),
    lambda: qinikit.study({"n_buyers": [100, 10**12]}),
):
    try:
        work()
    except qinikit.QiniError:
        print("refused")
"""
    done = subprocess.run([sys.executable, "-c", script], capture_output=True, text=True)
    assert done.stdout.split() == ["refused"] * 8, done.stderr
