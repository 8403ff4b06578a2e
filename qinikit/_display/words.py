"""The user's own nouns, and numbers in the digits that their intervals support."""

import ast
import math
import re
from dataclasses import dataclass
from typing import Any

from qinikit._errors import is_number
from qinikit._estimating.analysis import Analysis
from qinikit._uncertainty.intervals import Estimate

#: A cluster's column lends its name to the sentences only if that is one of these nouns.
_NOUNS = """
    account address area auction basket block branch browser building buyer campaign cart category
    choice city class classroom client clinic cluster cohort community company country county
    customer day district driver email family farm firm group guest home hospital hotel hour
    household impression journey list market member menu message month neighborhood neighbourhood
    office order page patient person player query question region request respondent restaurant
    rider route school screen search seller session shelf shop shopper site slate store street
    student subscriber task team town trip user viewer village visit visitor ward week zone
"""
_IRREGULAR = {"person": "people", "shelf": "shelves"}


@dataclass(frozen=True)
class Words:
    """What a sentence needs to know of the user's names and scale."""

    outcome: str  # without any leading minus
    lower_is_better: bool  # whether it had one
    cluster: str
    clusters: str
    units: str = "units"
    per: Any = "cluster"
    stands_for: float | None = None  # how many clusters, if there are sampling weights
    eligible: bool = False  # whether only some units could be treated

    @staticmethod
    def of(analysis: Analysis, per: Any = "cluster") -> "Words":
        """A column called buyer or buyer_id gives a noun, and one called c or anonale does not."""
        names, noun = analysis.names, "unit"
        if names.cluster is not None:
            name = re.sub(r"(?i)[_ ]id$|(?<=[a-z])(?-i:Id|ID)$", "", names.cluster).lower()
            noun = next((n for n in (name, singular(name)) if n in _NOUNS.split()), "cluster")
        negated = without_minus(names.outcome)
        return Words(
            outcome=negated or names.outcome,
            lower_is_better=negated is not None,
            cluster=noun,
            clusters=plural(noun),
            per=per,
            stands_for=analysis.weight if names.weights else None,
            eligible=names.eligible is not None,
        )

    @property
    def treatable(self) -> str:
        return f"eligible {self.units}" if self.eligible else self.units

    @property
    def scale(self) -> str:
        if is_number(self.per) and self.per != 1:
            return f"per {self.per:,.12g} {self.clusters}"
        if self.per != "total":
            return f"per {singular(self.units) if self.per == 'unit' else self.cluster}"
        if self.stands_for is not None:
            return f"over the {self.stands_for:,.0f} {self.clusters} that the sample stands for"
        return f"over all the experiment's {self.clusters}"

    def rises(self, gain: float) -> bool:
        """Whether the outcome itself goes up."""
        return (gain >= 0) != self.lower_is_better


def without_minus(expression: str) -> str | None:
    """What a leading minus applies to, as in -churn or -price * refunded; else None."""
    if not expression.startswith("-"):
        return None
    try:
        node = ast.parse(re.sub("`[^`]*`", "name", expression), mode="eval").body
    except SyntaxError:  # a column with spaces in its name
        return None if re.search("[-+]", expression[1:]) else expression[1:].strip()
    if isinstance(node, ast.BinOp) and isinstance(node.op, ast.Add | ast.Sub):
        return None
    rest = expression[1:].strip()
    bracketed = isinstance(node, ast.UnaryOp) and rest[0] + rest[-1] == "()"
    return rest[1:-1] if bracketed and rest.count("(") == 1 else rest


def plural(noun: str) -> str:
    stem = re.sub(r"(?<=[^aeiou])y$", "ie", re.sub(r"(s|x|ch|sh)$", r"\1e", noun))
    return _IRREGULAR.get(noun, f"{stem}s")


def singular(noun: str) -> str:
    regular = re.sub(r"(?<=ss|ch|sh)es$|(?<=x)es$|(?<![sui])s$", "", re.sub("ies$", "y", noun))
    return next((one for one, many in _IRREGULAR.items() if many == noun), regular)


def code(name: str) -> str:
    """A column's name, marked as one."""
    return f"`{name.replace('`', '')}`"


def capital(text: str) -> str:
    return text[:1].upper() + text[1:]


def percent(share: float) -> str:
    """To three digits, or as many as keep it from reading as all."""
    digits = next(d for d in range(3, 18) if share >= 1 or float(f"{100 * share:.{d}g}") < 100)
    return f"{100 * share:.{digits}g}%" if share >= 1e-6 or not share else "under 0.0001%"


def number(value: float, beside: Estimate | None = None) -> str:
    """To the second digit of an interval's width, or else to three digits."""
    width = 0.0 if beside is None else beside.upper - beside.lower
    unit = width / 10 if 1e-9 * abs(value) < width < math.inf else abs(value) / 100
    if not 1e-12 < unit < 1e15:
        return f"{value + 0.0:.3g}"
    places = -math.floor(math.log10(unit))
    text = f"{round(value, places) + 0.0:,.{max(places, 0)}f}"
    return text if width > 0 or "." not in text else text.rstrip("0").removesuffix(".")


def end(value: float, of: Estimate) -> str:
    """An end of an interval. Which side of 0 it is on matters, so it is never rounded to 0."""
    text = number(value, of)
    if float(text.replace(",", "")) or abs(value) <= 1e-9 * (of.upper - of.lower):
        return text
    return number(float(f"{value:.1g}"))


def span(estimate: Estimate) -> str:
    return f"{end(estimate.lower, estimate)} to {end(estimate.upper, estimate)}"


def with_span(estimate: Estimate) -> str:
    """Such as "0.12 (0.05 to 0.19)". A figure that is known exactly stands alone."""
    if estimate.lower == estimate.upper:
        return number(estimate.estimate)
    return f"{number(estimate.estimate, estimate)} ({span(estimate)})"


def p_text(p_value: float) -> str:
    return "below 0.001" if p_value < 0.001 else f"{p_value:.2g}"


def interval(estimate: Estimate) -> str:
    return f"{100 * estimate.level:g}% confidence interval {span(estimate)}"
