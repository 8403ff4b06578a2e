"""Reading printed output as its user would, and worlds in which a wrong figure would show."""

import html
import re
import tempfile
from pathlib import Path

import numpy as np
import pandas as pd

from qinikit.designs import Saturation, Thresholds

FIVE = Saturation([0, 0.25, 0.5, 0.75, 1])
NUMBER = r"-?\d[\d,]*(?:\.\d+)?"
#: What treating a unit adds to its own outcome, by its score.
EFFECTS = {
    "positive": lambda s: 1.0 * (s > 0),
    "negative": lambda s: -0.5 - 0.5 * (s < 0),
    "zero": lambda s: 0 * s,
    "mixed": lambda s: np.where(s > 0.6, 1.5, -1.2),
}


def pages(effect="positive", design=FIVE, n=1_500, size=3, seed=0):
    """Pages `c` of units with a score `s`, a treatment `w`, an outcome `y` and a cost `k`."""
    rng = np.random.default_rng(seed)
    df = pd.DataFrame({"c": np.arange(n * size) // size, "s": rng.normal(size=n * size)})
    how = {"score": "s"} if isinstance(design, Thresholds) else {}
    df["w"] = 1 * design.assign(df, cluster="c", seed=seed + 1, **how)["treated"]
    y = 1 + df["w"] * EFFECTS[effect](df["s"]) + 0.5 * rng.normal(size=len(df))
    return df.assign(y=y, k=2.0 * df["w"], x=rng.normal(size=len(df)))


def forced_choices(n=1_000, sizes=(3,), seed=0):
    """Each task picks one of its units, and more often a treated one."""
    rng = np.random.default_rng(seed)
    task = np.repeat(np.arange(n), rng.choice(sizes, n))
    df = pd.DataFrame({"c": task, "s": rng.normal(size=len(task)), "x": rng.normal(size=len(task))})
    df["w"] = rng.integers(2, size=len(df))
    appeal = df["w"] + rng.gumbel(size=len(df))
    return df.assign(y=1 * (appeal == appeal.groupby(task).transform("max")))


def flat(text):
    return " ".join(str(text).split())


def report_text(result, **how):
    """The report as its reader sees it: a line for each paragraph and each row of a table."""
    with tempfile.TemporaryDirectory() as folder:
        result.report(path := Path(folder, "report.html"), **how)
        body = flat(path.read_text(encoding="utf-8").partition("<body>")[2])
    body = re.sub("</(td|th)>", " | ", re.sub("</(p|h1|h2|tr)>", "\n", body))
    lines = html.unescape(re.sub("<[^>]*>", "", body)).splitlines()
    return "\n".join(line.strip(" |") for line in lines if line.strip())


def caption(result, **how):
    return " ".join(result.plot(**how).to_dict()["title"]["subtitle"])


def is_printed(token, value):
    """Whether a printed figure is the value, rounded to the last digit that it shows."""
    digits = token.replace(",", "")
    whole, _, decimals = digits.partition(".")
    zeros = len(whole) - len(whole.rstrip("0")) if whole.strip("-0") else 0
    unit = 10.0 ** (-len(decimals) if decimals else zeros)
    return abs(float(digits) - value) <= 0.5001 * unit


def assert_figures(tokens, *values):
    assert tokens is not None and len(tokens) == len(values)
    assert all(map(is_printed, tokens, values)), (tokens, values)


def figures_of(estimate, factor=1):
    return [factor * estimate.estimate, *sorted([factor * estimate.lower, factor * estimate.upper])]


def signed(cell):
    """A memo's "30 extra (20 fewer to 90 extra)" as the column's change and its two ends."""
    word = "(extra|more|fewer)"
    found = re.fullmatch(rf"(\S+) {word} \((\S+)(?: {word})? to (\S+) {word}\)", cell)
    pairs = (found[1], found[2]), (found[3], found[4] or found[6]), (found[5], found[6])
    change, *ends = ("-" * (side == "fewer") + figure for figure, side in pairs)
    return [change, *sorted(ends, key=lambda figure: float(figure.replace(",", "")))]


def assert_clean(text):
    """No missing value, sentinel, rounding residue or run of digits is shown."""
    fault = r"\b(nan|NaN|inf|None)\b|\de[-+]\d|\.\d{10}|-0\.0*(?![\d.])"
    assert not re.search(fault, flat(text)), re.search(fault, flat(text))


def assert_fits_a_console(text):
    assert max(map(len, str(text).splitlines())) <= 80
    str(text).encode("cp1252")
