"""What Shift-Tab and Tab show in a notebook."""

import inspect
import re
import typing

import pandas as pd
import pytest

import qinikit
from qinikit._help import Method, own_entries
from qinikit.estimators._registry import look_up
from tests.release import MODULES


def public_calls():
    for module in (qinikit, *(getattr(qinikit, name) for name in MODULES)):
        for name in module.__all__:
            thing = getattr(module, name)
            if inspect.isfunction(thing):
                yield name, thing
            elif inspect.isclass(thing):
                for member, method in vars(thing).items():
                    if inspect.isfunction(method) and not member.startswith("_"):
                        yield f"{name}.{member}", method


def test_every_argument_of_every_public_call_is_described_in_its_own_help():
    undescribed = []
    for name, call in public_calls():
        found, parameters = own_entries(call), inspect.signature(call).parameters
        for argument in set(parameters) - {"self", "misspelt", "arguments"}:
            text = found.get(argument, "").partition("\n")[2]
            if not text.strip() or re.search("As for `", text):
                undescribed.append(f"{name}({argument})")
    assert not undescribed, undescribed


def test_no_signature_pushes_the_help_out_of_sight():
    accessor = pd.DataFrame().qini
    calls = [("df.qini", accessor), ("df.qini.compare", accessor.compare), *public_calls()]
    assert not [name for name, call in calls if len(str(inspect.signature(call))) >= 1_200]


@pytest.mark.parametrize("call", [qinikit.qini, qinikit.value])
def test_an_editor_is_offered_the_options_that_work(call):
    hints = typing.get_type_hints(call)
    assert hints["estimator"] is Method and "drop_rows" in typing.get_args(hints["missing"])
    for name in typing.get_args(Method):
        assert look_up(name, 2 if name == "beta" else None)


def test_tab_offers_the_modules_that_load_on_demand_and_nothing_foreign():
    offered = [name for name in dir(qinikit) if not name.startswith("_")]
    assert {"datasets", "widgets", "exercises", "paper", "qini"} <= set(offered)
    assert all(getattr(qinikit, name) is not typing.Any for name in offered)
