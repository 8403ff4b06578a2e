"""`impact`, and the result that it returns."""

from __future__ import annotations

import math
import os
from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING, Any

import pandas as pd

from qinikit._analyses import about
from qinikit._analyses.about import Words, singular
from qinikit._analyses.curve.findings import rests_on, undeclared_design
from qinikit._analyses.impact import wording
from qinikit._analyses.impact.changes import Change, Fitted, fit_all, segments_of
from qinikit._analyses.impact.chart import forest
from qinikit._analyses.impact.wording import Grounds, ImpactFindings
from qinikit._analyses.memo import write_memo
from qinikit._core.analysis import scale_of
from qinikit._core.intervals import Estimate
from qinikit._display import text
from qinikit._display.notebook import altair_chart
from qinikit._errors import warn
from qinikit._help import (
    Beta,
    Column,
    Columns,
    Frame,
    Level,
    Method,
    Missing,
    Model,
    Per,
    Values,
    documented,
)
from qinikit._inputs.metrics import MetricRows, ask
from qinikit._inputs.request import Request
from qinikit._inputs.scope import Scorer
from qinikit.designs._design import Designs
from qinikit.estimators._registry import look_up

if TYPE_CHECKING:
    import altair as alt


def _figures(name: str, estimate: Estimate | None, prefix: str) -> dict[str, float]:
    figures = (
        (math.nan,) * 3 if estimate is None else (estimate.estimate, estimate.lower, estimate.upper)
    )
    return dict(zip((name, f"{prefix}lower", f"{prefix}upper"), figures, strict=True))


@dataclass(frozen=True, eq=False, repr=False)
class Impact:
    """What changes if one policy takes the place of another. Made by `impact`."""

    _launch: ImpactFindings

    def to_frame(self) -> pd.DataFrame:
        """A row for each metric, in the order given, and then one for any cost.

        Returns
        -------
        DataFrame
            `metric`; its value under `versus` and under `policy`; the `change`, from `lower` to
            `upper`; and `relative`, as 0.08 for 8%, with `relative_lower` and `relative_upper`.
            With a cost, `per_cost` and its two ends divide the change by the change in cost. With
            `by`, the column `segment` comes first, and the rows for all clusters say "all".
        """
        launch = self._launch

        def row(change: Change) -> dict[str, Any]:
            cells = {
                "metric": change.metric.title,
                "versus": change.versus,
                "policy": change.policy,
            }
            cells |= _figures("change", change.change, "")
            cells |= _figures("relative", change.relative, "relative_")
            return cells | (
                _figures("per_cost", change.per_cost, "per_cost_") if launch.cost else {}
            )

        if launch.by is None:
            return pd.DataFrame(map(row, launch.changes))
        groups = [
            (launch.all_label, launch.changes),
            *((s.label, s.changes) for s in launch.segments),
        ]
        return pd.DataFrame({"segment": label} | row(x) for label, rows in groups for x in rows)

    def summary(self) -> str:
        """What `print` gives, and then the data and the method."""
        return wording.summary(self._launch)

    def plot(self) -> alt.LayerChart:
        """Draw each metric's change in percent, with its interval: a forest plot."""
        return altair_chart(forest(self._launch))

    def report(
        self, path: str | os.PathLike[str], *, clusters: str | None = None, units: str = "units"
    ) -> None:
        """Write a launch memo: one page of HTML that needs no network and prints on one sheet.

        Parameters
        ----------
        path : str or Path
            It must end in .html. An earlier report there is replaced, and any other file is not.
        clusters : str, optional
            Your word for the clusters, in the plural, such as "visits".
        units : str
            Your word for the units, in the plural, such as "items".
        """
        words = replace(self._launch.words, units=units)
        if clusters or words.cluster == "unit":
            words = replace(words, cluster=singular(clusters or units), clusters=clusters or units)
        launch = replace(self._launch, words=words)
        write_memo(path, wording.memo(launch, forest(launch, with_segments=False)))

    def __repr__(self) -> str:
        return str(text.page(self.summary()).short)

    def _repr_html_(self) -> str:
        return text.page(self.summary())._repr_html_()


def _grounds(fitted: Fitted) -> Grounds:
    fits = {fit.analysis.names.outcome: fit for fit, *_ in fitted.fits.values()}
    premises = {name: premise for name, fit in fits.items() if (premise := rests_on(fit))}
    # A first jump that is missed cancels from the difference of two policies.
    one_sided = fitted.asked.versus is None and any(f.assumes_no_harm for f in fits.values())
    estimators, analysis = (
        {name: fit.estimator for name, fit in fits.items()},
        fitted.first.analysis,
    )
    return Grounds(
        estimators, premises, one_sided, undeclared_design(analysis), about.data_facts(analysis)
    )


@documented()
def impact(
    df: Frame,
    formula: str | None = None,
    *,
    outcome: Column | Columns = None,
    ratios: Mapping[str, tuple[Column, Column]] | None = None,
    policy: Column = None,
    versus: Column = None,
    by: Column = None,
    cluster: Columns = None,
    treatment: Column = None,
    score: Any = None,
    cost: Column = None,
    treated: Any = None,
    propensity: Values = None,
    estimator: Method = "auto",
    beta: Beta = None,
    covariates: Columns = None,
    model: Model = None,
    folds: int = Request.folds,
    missing: Missing = Request.missing,
    level: float = Request.level,
    seed: int = Request.seed,
    design: Designs = None,
    saturation: Column = None,
    strata: Columns = None,
    control: Any = None,
    expected_cost: Values = None,
    weights: Column = None,
    outcome_per: Level = None,
    unit: Column = None,
    eligible: Column = None,
    per: Per = "cluster",
    **misspelt: Any,
) -> Impact:
    """Estimate what changes if you switch from the policy that you run today to another.

    ``df.qini.impact(...)`` is the same call. With no policies, it is the table of an A/B test.

    Parameters
    ----------
    formula : str, optional
        Such as ``cbind(orders, -ratio(returned, orders)) ~ treat(..) + policy(..) + versus(..) +
        cluster(..) + cost(..) + by(..)``. A formula is run as code, so never take one from an
        untrusted source.
    outcome : column name or list of them
        The metrics. The summary leads with the first. A change is that of the column itself, and a
        leading minus, as in ``"-cancelled"``, only says that down is good.
    ratios : dict, optional
        More metrics, such as ``{"return rate": ("returned", "orders")}``. Each is the ratio of two
        totals, so `per` does not scale it.
    policy : column name, optional
        True or 1 for the units that the new policy treats, as `QiniCurve.policy` gives them. By
        default it treats all.
    versus : column name, optional
        The same for the policy in use. By default it treats none.
    by : column name, optional
        Segments, such as countries, which must be the same for all rows of a cluster. Each is
        valued under the same two policies. There can be at most 50.
    score : column name or UpliftModel, optional
        Under `Thresholds`, the score that assigned the treatment. Otherwise a model, in place of a
        policy: treat the units that it expects to add something.
    cost : column name, optional
        What each unit really cost. The control may spend too.
    expected_cost : float or column name, optional
        What treating a unit would cost, known beforehand.
    estimator : str
        As in `qini`, but here the default is "auto", which chooses for each metric.

    Returns
    -------
    Impact

    Examples
    --------
    >>> import qinikit
    >>> design = qinikit.designs.Saturation([0, 0.25, 0.5, 0.75, 1])
    >>> df = qinikit.simulate(n_buyers=20_000, n_items=3, design=design, seed=0).data
    >>> roles = "treat(treated) + policy(score > 0.1) + versus(price < 30) + cluster(buyer)"
    >>> found = df.qini.impact(f"cbind(bought, profit) ~ {roles} + cost(cost)", design=design)
    >>> found.to_frame()["metric"].tolist()
    ['bought', 'profit', 'cost']
    """
    if isinstance(score, Scorer) and policy is None and not hasattr(design, "_by_cutoff"):
        policy, score = score, None
    request, chosen = Request.of_call(locals()), look_up(estimator, beta)
    scale_of(per, 1, 1)  # a wrong one is refused before any work
    asked = ask(df, request, ratios, versus, by)
    rows = MetricRows.read(df, asked, request)
    fitted = fit_all(rows, chosen)
    valid, changes = all(fits[0].valid for fits in fitted.fits.values()), fitted.changes(per)
    launch = ImpactFindings(
        asked.policy,
        asked.versus,
        changes,
        asked.roles.name("by"),
        list(segments_of(rows, fitted, changes, per)) if asked.roles["by"] else [],
        replace(Words.of(fitted.first.analysis, per), lower_is_better=False),
        _grounds(fitted),
        tuple(fitted.cautions()),
        valid,
    )
    warn(launch.cautions)
    return Impact(launch)
