"""A program written against a release keeps working, and gets the same numbers."""

import inspect
import json

import numpy as np
import pytest

import qinikit
from tests import release
from tests.conftest import DATA


@pytest.fixture(params=sorted(DATA.glob("release_*.json")), ids=lambda file: file.stem)
def released(request):
    return json.loads(request.param.read_text(encoding="utf-8"))


@pytest.fixture(scope="module")
def results():
    return release.results()


def test_every_released_name_keeps_its_arguments_their_order_and_their_defaults(released):
    now = release.surface()
    for name, arguments in released["surface"].items():
        assert {argument: now[name].get(argument) for argument in arguments} == arguments, name
        by_position = [argument for argument, (positional, _) in arguments.items() if positional]
        assert list(now[name])[: len(by_position)] == by_position, name


@pytest.mark.parametrize(
    ("call", "without"),
    [
        (qinikit.compare, ()),
        (qinikit.value, ("n_points", "slots", "max_budget", "ties")),
        (qinikit.diagnose, ("estimator", "beta", "slots")),
    ],
)
def test_the_other_calls_show_the_arguments_that_they_share_with_qini(call, without, released):
    shown = inspect.signature(call).parameters
    for name, (_, default) in released["surface"]["qinikit.qini"].items():
        assert name in without or repr(shown[name].default) == default


def test_the_released_results_stand(released, results):
    for run, columns in released["results"].items():
        for column, values in columns.items():
            np.testing.assert_allclose(
                results[run][column], values, rtol=1e-6, atol=1e-9, err_msg=f"{run}: {column}"
            )
