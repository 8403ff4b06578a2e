"""Which design, and how many clusters."""

import textwrap
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from qinikit._display import charts, html, text
from qinikit._display.notebook import altair_chart
from qinikit.designs._design import Design

if TYPE_CHECKING:
    import altair as alt


@dataclass(frozen=True, eq=False, repr=False)
class Plan:
    """The errors to expect, in the outcome's units. Made by `plan`.

    Attributes
    ----------
    table : DataFrame
        A row for each `design` and `estimator`: the standard `error` and the interval's half-width
        `margin`, as root mean squares along the curve; what the row `shows` and `assumes`; and
        whether it is `trusted`, so that its interval needs no assumption that the data cannot
        check. With a precision it has `clusters_needed`, and with a gap `clusters_to_tell_apart`.
        A row is then also trusted if it would be with that many clusters.
    design : Design
        The recommended one.
    recommendation : str
    """

    table: pd.DataFrame
    design: Design
    recommendation: str
    _points: pd.DataFrame
    _basis: str
    _unit: str
    _designs: dict[str, Design]  # by their names in the table

    def to_frame(self) -> pd.DataFrame:
        """For each `design`, `estimator` and `fraction`: the expected `se` and `margin`."""
        return self._points.copy()

    def _tables(self) -> dict[str, pd.DataFrame]:
        shown = self.table.drop(columns="assumes").assign(
            trusted=np.where(self.table["trusted"], "yes", "no")
        )
        for column in shown.filter(like="clusters"):
            shown[column] = [
                f"{n:,.0f}" if n < 1e12 else "" if np.isnan(n) else "too many"
                for n in shown[column]
            ]
        shown = shown.rename(
            columns={"clusters_needed": "needed", "clusters_to_tell_apart": "to tell apart"}
        )
        assumes = self.table[["estimator", "assumes"]]
        return {
            **{
                str(name): rows.drop(columns="design")
                for name, rows in shown.groupby("design", sort=False)
            },
            "What each estimator assumes": assumes.drop_duplicates("estimator"),
        }

    def _lines(self) -> list[str]:
        caution = (
            "The narrowest row is not the best. An error counts noise alone, and a row that is not "
            "trusted can miss the truth by many times its margin."
        )
        if len(self.table.filter(like="clusters").columns):
            caution += " A row may be trusted only once it has the clusters that it needs."
        return [self.recommendation, caution, self._basis]

    def summary(self) -> str:
        """The recommendation, the table, and what each row assumes."""
        *tables, (_, assumes) = self._tables().items()
        return text.page(
            text.facts(zip(("Advice", "Caution", "Based on"), self._lines(), strict=True)),
            *(f"{textwrap.fill(title, 80)}\n{text.table(table)}" for title, table in tables),
            "What each estimator assumes\n" + text.facts(assumes.itertuples(index=False)),
        )

    def _chart(self) -> charts.Spec:
        points = self._points.merge(
            self.table[["design", "estimator", "trusted", "margin"]],
            on=["design", "estimator"],
            suffixes=("", "_all"),
        )
        frames = {}
        for name, rows in points.groupby("design", sort=False):
            ranked = rows.assign(usable=rows["estimator"].isin(["regression", "ipw"]))
            best = ranked.sort_values(
                ["trusted", "usable", "margin_all"], ascending=[False, False, True]
            )
            own = rows[rows["estimator"] == best["estimator"].iloc[0]]
            kind = type(self._designs[str(name)]).__name__
            short = str(name) if len(str(name)) < 40 else f"{kind}(…)"
            frames[short if short not in frames else str(name)] = pd.DataFrame(
                {"fraction": own["fraction"], "gain": own["margin"]}
            )
        return charts.curves(
            frames,
            "How wide an honest interval will be, by design",
            ["Lower is better. A dot stands alone where the design shows no other policy."],
            y_title=f"Half the interval, in gain {self._unit}",
            legend=True,
        )

    def plot(self) -> "alt.LayerChart":
        """The margin along the curve for each design, by the best estimator that can be trusted."""
        return altair_chart(self._chart())

    def __repr__(self) -> str:
        return str(self.summary())

    def _repr_mimebundle_(self, *args: Any, **kwargs: Any) -> dict[str, Any]:
        return {
            "text/html": html.verdict(self._lines(), self._chart(), self._tables()),
            "text/plain": repr(self),
        }
