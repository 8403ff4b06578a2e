"""What a plan recommends, and the `Plan` that says it."""

from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from qinikit._analyses.plan.errors import MOST_CLUSTERS
from qinikit._display import charts, html, text
from qinikit._display.notebook import altair_chart
from qinikit._display.numbers import two_digits
from qinikit.designs._design import Coins, Design, Holdout, Saturation, WholeClusters

if TYPE_CHECKING:
    import altair as alt

DESIGNS = (Coins(0.5), Holdout(0.2), Saturation([0, 0.25, 0.5, 0.75, 1]), WholeClusters(0.5))
#: An estimate is above its mean less this many standard errors four times in five.
_Z_FOUR_IN_FIVE = 0.8416


def reading_of(mean: Any, sd: Any) -> str:
    if mean is None or sd is not None:
        return ""
    kind = (
        f"0 or 1, and 1 with chance {mean:g}" if mean < 1 else f"a Poisson count with mean {mean:g}"
    )
    return f" This takes a cluster's total to be {kind}; if it is not, pass its sd=."


def _about(count: float) -> str:
    return (
        f"about {float(f'{count:.2g}'):,.0f}" if count < MOST_CLUSTERS else "more than ten billion"
    )


def best_row(table: pd.DataFrame, one_policy: bool) -> pd.Series:
    """The trusted row that reaches the precision soonest, or else the one with the least margin."""
    # A trial of thresholds answers only for one score, so it leads only where one policy is asked.
    order = table.assign(untrusted=~table["trusted"], last=table["confirms"] & (not one_policy))
    order["too_small"] = ~table["trusted_now"]
    needed = ["clusters_needed"] if "clusters_needed" in table else []
    keys = ["untrusted", "last", *needed, "too_small", "margin"]
    return order.sort_values(keys, kind="stable").iloc[0]


def advise(
    table: pd.DataFrame, best: pd.Series, n: int, where: str, reading: str, precision: Any, gap: Any
) -> str:
    if not best["trusted"]:
        return (
            "None of these designs gives a whole curve without an assumption that the data cannot "
            f"check. Add one whose share varies by cluster, such as {DESIGNS[2]}.{reading}"
        )
    # With enough clusters, "auto" turns from the regression to IPW.
    rows = table[table["estimator"].isin(["regression", "ipw"])]
    own = rows[(rows["design"] == best["design"]) & (rows["shows"] == best["shows"])]
    trial = rows[rows["confirms"] & rows["trusted_now"]]
    advice = f'Use {best["design"]} with estimator="auto". '
    if own["trusted_now"].any():
        narrowest = own[own["trusted_now"]].sort_values("margin").iloc[0]
        detected = narrowest["margin"] + _Z_FOUR_IN_FIVE * narrowest["error"]
        advice += (
            f"With {n:,} clusters, expect intervals of about ±{two_digits(narrowest['margin'])} "
            f"{where}, which would detect a gain of {two_digits(detected)} four times in five."
        )
        advice += reading
    else:
        advice += f"With only {n:,} clusters, its intervals {where} could not be trusted.{reading}"
    if best["confirms"]:
        advice += " Thresholds confirm one score; to explore, or to train a score, draw shares."
    elif len(trial):
        advice += (
            " That design is for exploring and for training a score. To confirm one, Thresholds "
            f"gives ±{two_digits(trial['margin'].min())} with no assumption."
        )
    if precision is not None:
        it = "that first design" if len(trial) and not best["confirms"] else "it"
        count = _about(own["clusters_needed"].min())
        advice += f" For ±{precision:g}, {it} takes {count} clusters."
    if gap is not None:
        needed = (
            rows["clusters_to_tell_apart"] if best["confirms"] else own["clusters_to_tell_apart"]
        )
        advice += (
            f" To tell two scores apart whose areas differ by {gap:g}, it takes "
            f"{'shares, and ' if best['confirms'] else ''}{_about(needed.min())}."
        )
    return advice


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
        """For each `design`, `estimator` and `fraction`: the expected `se` and `margin`.

        A plan for `Counts` has `slots` too.
        """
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
        advice, caution, basis = self._lines()
        return text.page(
            text.facts([("Advice", advice), ("Based on", basis)]),
            text.folded(
                "Each design and estimator",
                text.facts([("Caution", caution)]),
                *(text.table(table, title) for title, table in tables),
                text.table(assumes, "What each estimator assumes", left=True),
            ),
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
            frames[short if short not in frames else str(name)] = own.rename(
                columns={"margin": "gain"}
            )
        over: dict[str, Any] = {}
        if "slots" in points:
            over = {"x": "slots", "x_title": "Units treated in each cluster"}
        return charts.curves(
            frames,
            "How wide an honest interval will be, by design",
            ["Lower is better. A dot stands alone where the design shows no other policy."],
            y_title=f"Half the interval, in gain {self._unit}",
            legend=True,
            **over,
        )

    def plot(self) -> "alt.LayerChart":
        """The margin along the curve for each design, by the best estimator that can be trusted."""
        return altair_chart(self._chart())

    def __repr__(self) -> str:
        more = text.facts([("More", "summary() has a table of each design and estimator.")])
        return f"{text.page(self.summary()).short}\n{more}"

    def _repr_mimebundle_(self, *args: Any, **kwargs: Any) -> dict[str, Any]:
        return {
            "text/html": html.verdict(self._lines(), self._chart(), self._tables()),
            "text/plain": repr(self),
        }
