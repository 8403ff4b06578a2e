"""Direct and spillover effects in a two-stage experiment (Hudgens and Halloran 2008).

A group's mean at a share is a weighted mean of the clusters' own means for that group. Errors come
from the spread between clusters.

Under fixed counts, every cluster has the same weight. Under coins that would be wrong: a cluster
with few treated units gives each of them few treated neighbours, and would count them too much.
So there a cluster counts by the share of its units that are in the group (Hájek's estimator).
"""

from __future__ import annotations

import math
from dataclasses import dataclass
from itertools import combinations
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from qinikit._analyses import about
from qinikit._analyses.about import Words
from qinikit._analyses.curve import wording
from qinikit._arrays import Bools, Floats, Ints
from qinikit._core.analysis import CheckedExperiment, analyse
from qinikit._core.intervals import Estimate, normal_quantile, student_quantile
from qinikit._display import charts, text
from qinikit._display.notebook import altair_chart, chart_or_text
from qinikit._display.numbers import code, percent, with_span
from qinikit._errors import Caution, QiniError, warn
from qinikit._help import Column, Columns, Frame, Level, Missing, documented
from qinikit._inputs.experiment import observed
from qinikit._inputs.request import Request
from qinikit.designs._assignment import cluster_strata
from qinikit.designs._design import Designs
from qinikit.designs._tally import SHARES_ARE_MET

if TYPE_CHECKING:
    import altair as alt

GROUPS = ("treated", "untreated", "all", "ineligible")
#: Each effect between two shares: whose mean at the higher one, less whose at the lower one.
BETWEEN = {
    "spillover_untreated": ("untreated", "untreated"),
    "spillover_treated": ("treated", "treated"),
    "spillover_ineligible": ("ineligible", "ineligible"),
    "total": ("treated", "untreated"),
    "overall": ("all", "all"),
}
_KEY = [
    ("direct", "Treated units less untreated ones, in clusters that drew the same share."),
    (
        "spillover",
        "One group of units at the higher share, less the same group at the lower one.",
    ),
    ("total", "Treated units at the higher share, less untreated units at the lower one."),
    ("overall", "All units at the higher share, less all units at the lower one."),
]


@dataclass(frozen=True, eq=False)
class Mean:
    value: float
    influence: Floats  # (N,) each cluster's part in its error
    n: int  # clusters

    @property
    def variance(self) -> float:
        return float(self.influence @ self.influence) * self.n / max(self.n - 1, 1)


def _mean(values: Floats, weights: Floats) -> Mean:
    n = int(np.count_nonzero(weights))
    if n < 2:
        return Mean(np.nan, 0 * weights, n)
    weights, values = weights / weights.sum(), np.where(weights > 0, values, 0)
    return Mean(float(weights @ values), weights * (values - weights @ values), n)


def _reweight_within_size(weights: Floats, sizes: Ints, seen: Bools) -> Floats:
    """A cluster with nobody in a group leaves its weight to the others of its size.

    Or else the groups would be compared on clusters of different sizes.
    """
    wanted, present = (np.bincount(sizes, w)[sizes] for w in (weights, weights * seen))
    return np.divide(weights * seen * wanted, present, out=0 * weights, where=present > 0)


def _cluster_weights(analysis: CheckedExperiment, stratum: Ints | None, drawn: Floats) -> Floats:
    """Sampling weights, scaled so that each share stands for all strata alike."""
    weights = analysis.experiment.unit_weights
    weights = np.ones(len(drawn)) if weights is None else analysis.experiment.per_cluster(weights)
    if stratum is None:
        return weights
    shares, share = np.unique(drawn, return_inverse=True)
    cell = stratum * len(shares) + share
    cells = np.bincount(cell, weights, len(shares) * (stratum.max() + 1))
    if not cells.all():
        raise QiniError(
            f"Some of the strata {analysis.names.strata!r} lack a share, so the shares cannot be "
            "compared across all of them. Run it on the strata that have every share."
        )
    return weights * np.bincount(stratum, weights)[stratum] / cells[cell]


def spillovers(analysis: CheckedExperiment) -> tuple[pd.DataFrame, pd.DataFrame, list[Caution]]:
    """The effects, the groups' means at each share, and cautions."""
    experiment, names, designs = analysis.experiment, analysis.names, analysis.assignment.designs
    if names.cluster is None or analysis.assignment.several_arms:
        raise QiniError("Spillovers need the cluster, and a treatment with two arms.")
    if (most := analysis.assignment.max_treated) < np.inf:
        raise QiniError(
            "Spillovers compare clusters that drew different shares, and these drew counts. Use "
            f'df.qini(..., slots={most}, estimator="auto"): its random_baseline() gives the gain '
            "at each count."
        )
    if experiment.saturation is None:
        raise QiniError(
            "Spillovers compare clusters that drew different shares, so they need the column of "
            "those shares: pass saturation=, or put saturation(...) in the formula."
        )
    y, sizes, k = observed(experiment, "outcome", True), experiment.sizes, experiment.counts
    rows = np.round(experiment.row_counts)
    members: dict[str, Any] = dict(zip(GROUPS, (k, sizes - k, rows, rows - sizes), strict=True))
    parts = (
        y * experiment.treated,
        y * ~experiment.treated,
        experiment.outcome,
        experiment.outcome - y,
    )
    totals = map(experiment.totals, parts)
    means = {g: total / np.maximum(members[g], 1) for g, total in zip(GROUPS, totals, strict=True)}
    if names.cluster_outcome:  # only the overall effect is known
        members |= dict.fromkeys(set(GROUPS) - {"all"}, 0 * k)
    drawn = experiment.per_cluster(experiment.saturation)
    stratum = cluster_strata(experiment, analysis.assignment.strata)
    shares, weights = np.unique(drawn).tolist(), _cluster_weights(analysis, stratum, drawn)

    failed = [check for check in analysis.verdict.checks if check.fails]
    mislabelled = [check for check in failed if check.name == SHARES_ARE_MET]
    fixed = np.array([design.fixed for design in designs] or [False])
    # Labels that are wrong cannot show the design. Fixed counts are the more usual in such trials.
    fixed = fixed[0 * k if stratum is None else stratum] | bool(mislabelled)

    def mean(group: str, share: float, among: Bools | bool = True) -> Mean:
        own = weights * (drawn == share)
        if group in ("all", "ineligible"):  # no coin decides who is in these
            return _mean(means[group], own * (members[group] > 0))
        equal = _reweight_within_size(own * fixed, sizes, (members[group] > 0) & among)
        chance = max(share if group == "treated" else 1 - share, 1e-9)
        return _mean(means[group], equal + own * ~fixed * members[group] / sizes / chance)

    def direct(share: float) -> Mean:
        first, second = (mean(group, share, (k > 0) & (k < sizes)) for group in GROUPS[:2])
        n = max(first.n, second.n)
        return Mean(first.value - second.value, first.influence - second.influence, n)

    def row(first: Mean, *second: Mean) -> dict[str, float]:
        return _interval(first, *second, level=analysis.request.level, valid=failed == mislabelled)

    effects = [
        {"effect": "direct", "saturation": share, "versus": np.nan} | row(direct(share))
        for share in shares
    ] + [
        {"effect": effect, "saturation": high, "versus": low}
        | row(mean(first, high), mean(second, low))
        for effect, (first, second) in BETWEEN.items()
        for low, high in combinations(shares, 2)
    ]
    groups = [
        {"group": group, "saturation": share} | row(mean(group, share))
        for group in GROUPS
        for share in shares
    ]
    frames = [
        pd.DataFrame(rows).dropna(subset="estimate").reset_index(drop=True)
        for rows in (effects, groups)
    ]
    if frames[0].empty:
        raise QiniError(
            "No share has two clusters to compare. Check that the saturation is the share that "
            "each cluster drew."
        )
    cautions = [
        Caution(
            "mislabelled shares",
            f"The saturation {names.saturation!r} does not match the treatments: {check.seen}. The "
            "effects compare the groups as they are labelled, as if their counts were fixed, so "
            "read them with care.",
        )
        for check in mislabelled
    ]
    if failed != mislabelled:
        cautions = analysis.verdict.cautions()
    if len(shares) == 1:
        finding = "All clusters drew one share, so these data cannot show spillovers."
        cautions.append(Caution("one share", finding))
    return (
        frames[0],
        frames[1],
        [*names.cautions, *dict.fromkeys([*cautions, *analysis.verdict.suspicions])],
    )


def _interval(first: Mean, *second: Mean, level: float, valid: bool) -> dict[str, float]:
    """The interval of one mean, less any other. It is Welch's, as a share may have few clusters."""
    estimate, parts = first.value - sum(other.value for other in second), (first, *second)
    variance = sum(part.variance for part in parts)
    scatter = sum(part.variance**2 / max(part.n - 1, 1) for part in parts)
    freedom = variance**2 / scatter if scatter > 0 else np.inf
    margin = (
        float(student_quantile(freedom, normal_quantile(level))) * variance**0.5
        if valid
        else np.inf
    )
    limits = {"lower": estimate - margin, "upper": estimate + margin}
    return {"estimate": estimate, "se": variance**0.5} | limits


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
            return [wording.no_result(self._cautions)]
        main = rows.get("overall") or next(iter(rows.values()))
        what = f"treating a unit, where {percent(main.saturation)} are treated,"
        if main.effect != "direct":
            what = (
                f"raising each {words.cluster}'s treated share from {percent(main.versus)} to "
                f"{percent(main.saturation)}"
            )
        lead = wording.effect(what, self._estimate(main), words)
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

    def plot(self) -> alt.LayerChart:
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


@documented()
def spillover(
    df: Frame,
    formula: str | None = None,
    *,
    cluster: Columns = None,
    treatment: Column = None,
    outcome: Column = None,
    treated: Any = None,
    missing: Missing = Request.missing,
    level: float = Request.level,
    design: Designs = None,
    saturation: Column = None,
    strata: Columns = None,
    control: Any = None,
    weights: Column = None,
    outcome_per: Level = None,
    eligible: Column = None,
    **misspelt: Any,
) -> Spillover:
    """Estimate the direct and spillover effects in a two-stage experiment.

    ``df.qini.spillover(...)`` is the same call. It needs the treatment, the outcome, the cluster
    and the saturation, and no score.

    Returns
    -------
    Spillover

    Examples
    --------
    >>> import qinikit
    >>> two = qinikit.designs.Saturation([0.2, 0.8])
    >>> df = qinikit.simulate(20_000, 5, interference="product", design=two, seed=0).data
    >>> formula = "bought ~ treat(treated) + cluster(buyer) + saturation(saturation)"
    >>> found = df.qini.spillover(formula)
    >>> bool(found.to_frame().set_index("effect")["upper"]["spillover_untreated"] < 0)
    True
    """
    if "propensity" in misspelt:
        raise QiniError(
            "spillover compares clusters that drew different treated shares, so it takes the "
            "column of those shares as saturation=, in place of propensity=. If every unit had "
            "one propensity, there are no shares to compare: df.qini.diagnose(...), with that "
            "propensity and any score, tests whether units interfere."
        )
    analysis = analyse(df, Request.of_call(locals()), None)
    effects, groups, cautions = spillovers(analysis)
    warn(cautions)
    described = about.data_facts(analysis), Words.of(analysis, "unit"), cautions
    return Spillover(effects, groups, analysis.names.outcome, analysis.request.level, *described)
