"""Direct and spillover effects."""

import math
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import pandas as pd

from qinikit._display import about, answer, charts, text
from qinikit._display.notebook import altair_chart, chart_or_text
from qinikit._display.words import Words, code, percent, with_span
from qinikit._errors import Caution
from qinikit._uncertainty.intervals import Estimate

if TYPE_CHECKING:
    import altair as alt

_KEY = [
    ("direct", "Treated units less untreated ones, in clusters that drew the same share."),
    (
        "spillover",
        "One group of units at the higher share, less the same group at the lower one.",
    ),
    ("total", "Treated units at the higher share, less untreated units at the lower one."),
    ("overall", "All units at the higher share, less all units at the lower one."),
]


@dataclass(frozen=True, eq=False, repr=False)
class Spillover:
    """The effects of Hudgens and Halloran (2008), per unit. Made by `spillover`."""

    _effects: pd.DataFrame
    _groups: pd.DataFrame
    _outcome: str
    _level: float
    _facts: list[tuple[str, str]]
    _words: Words
    _cautions: list[Caution]

    def to_frame(self) -> pd.DataFrame:
        """`effect`, `saturation`, `versus`, `estimate`, `se`, `lower` and `upper`.

        An effect that needs a group which a share lacks, such as the treated at 0, has no row.
        """
        return self._effects.copy()

    def summary(self) -> str:
        """The main effects in words, any warnings and every effect; then the data."""
        rows = [
            (row.effect, percent(row.saturation), _share(row.versus), self._cell(row))
            for row in self._effects.itertuples()
        ]
        frame = pd.DataFrame(rows, columns=["effect", "at share", "against", "estimate"])
        title = f"Effects on {code(self._outcome)} per unit, with {100 * self._level:g}% intervals"
        # With many shares, the short form has only the lowest against the highest.
        low, high = self._effects["versus"].min(), self._effects["saturation"].max()
        ends = self._effects["versus"].isna() | (
            (self._effects["versus"] == low) & (self._effects["saturation"] == high)
        )
        return text.page(
            text.headline(*self._lead(self._effects[ends])),
            text.table(frame[ends], title, left=True),
            text.facts(about.warning_facts(self._cautions)),
            text.folded(
                "The other effects, what each means, and the data",
                text.table(frame[~ends], "Between the other shares", left=True),
                text.facts(_KEY),
                text.facts(self._facts),
            ),
        )

    def _estimate(self, row: Any) -> Estimate:
        return Estimate(row.estimate, row.se, row.lower, row.upper, self._level)

    def _cell(self, row: Any) -> str:
        return with_span(self._estimate(row)) if math.isfinite(row.upper) else "not valid"

    def _lead(self, effects: pd.DataFrame) -> list[str]:
        """The overall effect and the spillover to the untreated, or else the direct effect."""
        words, rows = self._words, {row.effect: row for row in effects.itertuples()}
        if not (effects["upper"] < math.inf).all():
            return ["No valid result: the data contradict the design."]
        main = rows.get("overall") or next(iter(rows.values()))
        what = f"treating a unit, where {percent(main.saturation)} are treated,"
        if main.effect != "direct":
            what = (
                f"raising each {words.cluster}'s treated share from {percent(main.versus)} to "
                f"{percent(main.saturation)}"
            )
        lead = answer.effect(what, self._estimate(main), words)
        for name, group in (
            ("spillover_untreated", "untreated"),
            ("spillover_ineligible", "ineligible"),
        ):
            if name in rows:
                found = self._estimate(rows[name])
                sign = (
                    "no clear"
                    if found.includes_zero
                    else "a positive"
                    if found.lower > 0
                    else "a negative"
                )
                lead.append(f"It has {sign} spillover to {group} units: {with_span(found)}.")
        return [*lead, "Read the warning below first." if self._cautions else ""]

    def plot(self) -> "alt.LayerChart":
        """Treated and untreated units' outcomes against the share that their cluster drew."""
        return altair_chart(self._chart())

    def _chart(self) -> charts.Spec:
        groups = self._groups.rename(columns={"group": "series"})
        apart = groups[groups["series"] != "all"]
        notes = [
            "See the warning in summary()."
            if self._cautions
            else "The gap between the lines is the direct effect, and a slope is a spillover. "
            * (not apart.empty)
            + f"Bars are {100 * self._level:g}% intervals."
        ]
        x = charts.axis("saturation", "Share of the cluster that was to be treated", (-0.03, 1.03))
        title = f"Mean {self._outcome} by the cluster's share"
        data = groups if apart.empty else apart
        return charts.dots_with_bars(data, title, notes, x, f"{self._outcome} per unit")

    def __repr__(self) -> str:
        return text.page(self.summary()).short

    def _repr_mimebundle_(self, *args: Any, **kwargs: Any) -> dict[str, Any]:
        return chart_or_text(self.plot, repr(self))


def _share(share: float) -> str:
    return "" if math.isnan(share) else percent(share)
