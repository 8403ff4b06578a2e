"""For tests that read a message, do what it says, and compare the answer with a known truth."""

import re
import warnings

import numpy as np
import pandas as pd

import qinikit
from qinikit import QiniError, QiniWarning
from tests.plain import FORMULA


def heard(call):
    """The result, or None if the call was refused; and its warnings or its refusal."""
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        try:
            result = call()
        except QiniError as error:
            return None, str(error)
    return result, " ".join(str(w.message) for w in caught if w.category is QiniWarning)


def said(df, formula=FORMULA, **how):
    return heard(lambda: df.qini(formula, **how))[1]


def quoted(pattern, message):
    """The code that the message gives."""
    match = re.search(pattern, message)
    assert match, message
    return match[0]


def run(code, **names):
    return eval(code, {"np": np, "pd": pd, "qinikit": qinikit} | names)


def assert_gains(truth, df, formula=FORMULA, fraction=1, per="unit", **how):
    """The call raises no alarm, and finds the truth with an error that would show a wrong one."""
    curve, warned = heard(lambda: df.qini(formula, **how))
    assert not warned
    gain = curve.at(fraction=fraction, per=per)
    assert abs(gain.estimate - truth) <= 3.5 * gain.se + 1e-9 and gain.se < abs(truth) / 5
