"""`qini`, and the curve that it returns."""

from __future__ import annotations

import os
from collections.abc import Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any, Literal, overload

import numpy as np
import pandas as pd

from qinikit._analyses.about import Words
from qinikit._analyses.curve import findings, pages, wording
from qinikit._analyses.curve.assumptions import gain_at, safe_fit
from qinikit._analyses.curve.baseline import Baseline, random_baseline, versus_random
from qinikit._analyses.curve.best import cutoffs
from qinikit._analyses.curve.bins import bin_chart, bin_frame
from qinikit._analyses.curve.bootstrap import Bootstrap, resample
from qinikit._analyses.curve.decision import Decision, any_list, decide
from qinikit._analyses.curve.deploy import apply
from qinikit._analyses.curve.frames import (
    axis_titles,
    curve_frame,
    decision_frame,
    scale_title,
    truth_frame,
)
from qinikit._analyses.curve.report import write_report
from qinikit._analyses.curve.sensitivity import Sensitivity
from qinikit._core.analysis import check_design
from qinikit._core.curve import Band
from qinikit._core.estimate import estimate
from qinikit._core.fit import Fit
from qinikit._core.intervals import Estimate
from qinikit._display import charts, theme
from qinikit._display.notebook import altair_chart, chart_or_text
from qinikit._errors import QiniError, between, one_of, warn, whole
from qinikit._help import (
    Beta,
    Column,
    Columns,
    Frame,
    Level,
    Method,
    Missing,
    Model,
    Over,
    Per,
    Ties,
    Values,
    documented,
)
from qinikit._inputs.libraries import is_dask
from qinikit._inputs.reading import read_experiment
from qinikit._inputs.request import Request
from qinikit._inputs.roles import assign_roles
from qinikit.designs._design import Designs
from qinikit.estimators._registry import look_up

if TYPE_CHECKING:
    import altair as alt


@dataclass(frozen=True, eq=False, repr=False)
class QiniCurve:
    """What treating the top-scored units gains over treating none. Made by `qini`."""

    _fit: Fit

    @property
    def estimator(self) -> str:
        """The estimator's name, such as ``"additive"`` or ``"beta=2"``."""
        return self._fit.estimator.name

    @property
    def beta(self) -> int | None:
        """The order β that was given or chosen: 1 for additive, None for the others."""
        order = self._fit.estimator.order
        weighted = isinstance(order, int) and order > 0 and not self._fit.estimator.ridge
        return int(order) if weighted else None

    @property
    def penalty(self) -> float | None:
        """The ridge penalty λ of "regression" or "anonymous"; None for the others.

        It is that of the count's shapes. `summary()` gives the size of each group of shapes.
        """
        prior = self._fit.responses[0].prior
        return prior.penalty if prior else None

    @property
    def valid(self) -> bool:
        """False if the data contradict the design. The intervals are then infinite."""
        return self._fit.valid

    @property
    def beta_table(self) -> pd.DataFrame | None:
        """The figures behind ``beta="auto"`` or ``"mse"``, a row for each β; else None."""
        return None if self._fit.choice is None else self._fit.choice.table.copy()

    @property
    def auc(self) -> Estimate:
        """The trapezoid area under the gain per cluster, over `fraction`. It is not normalised."""
        return self._fit.gain.area

    @documented()
    def to_frame(self, per: Per = "cluster") -> pd.DataFrame:
        """The curve's points, from the origin.

        Returns
        -------
        DataFrame
            `fraction`, `budget`, `gain`, `se`, `lower`, `upper`, `budget_se`; the policy, as
            `threshold` and `tie_share` (see `Decision`); `effective_clusters`, the number that
            carry the weight; and `widened`, true where they are too few, or too lopsided, for the
            usual interval. `identified` is false, and the gain NaN, where the design cannot show
            the policy. With several arms, `share_<arm>` is each arm's share of the units.
            `allowance` is for a penalty's bias: unless it was widened, the interval reaches
            1.96·√(se² + allowance²) each way, or less below where it is uneven. With `slots`, that
            column stands in for the threshold and its ties.
        """
        return curve_frame(self._fit, per)

    @overload
    def at(
        self,
        fraction: float | None = None,
        budget: float | None = None,
        per: Per = ...,
        *,
        slots: int | None = None,
    ) -> Decision: ...

    @overload
    def at(
        self,
        fraction: Sequence[float] | None = None,
        budget: Sequence[float] | None = None,
        per: Per = ...,
        *,
        slots: Sequence[int] | None = None,
    ) -> pd.DataFrame: ...

    @documented()
    def at(
        self, fraction: Any = None, budget: Any = None, per: Per = "cluster", *, slots: Any = None
    ) -> Any:
        """The policy at one fraction or budget: its gain, its cost and the threshold to deploy.

        It is worked out from the rows, so it does not depend on `n_points`. An estimated budget
        can fall as more units are treated; the first place that spends it is taken, and the
        interval allows for its noise.

        Parameters
        ----------
        fraction : float or list of floats, optional
            The share of units to treat, from 0 to 1.
        budget : float or list of floats, optional
            What to spend, on the scale of `per`. Give this or `fraction`. On a curve with `slots`,
            it buys the most slots that it pays for.
        slots : int or list of ints, optional
            On a curve with `slots`, how many units of each cluster to treat.

        Returns
        -------
        Decision, or for a list a DataFrame with a row for each value
        """
        decisions = decide(self._fit, fraction, budget, per, slots)
        if not self.valid:
            warn(self._fit.cautions[:1])
        if any_list(fraction, budget, slots):
            return decision_frame(decisions)
        return pages.worded(self._fit, decisions[0], per, budget)

    @documented()
    def best(self, per: Per = "cluster") -> Decision:
        """The cut-off with the highest gain, for an outcome such as profit that needs no budget.

        The highest point of a noisy curve flatters itself, so the interval is that of `band`, which
        holds although the point was picked. The best may be to treat nobody.

        Returns
        -------
        Decision
            One of the curve's points. Its `near_best` is the range of fractions that paired
            differences cannot tell from it. Pass its `fraction` to `policy` to deploy it. On a
            curve with `slots`, read `slots` for fractions in both.

        Examples
        --------
        >>> import qinikit
        >>> df = qinikit.simulate(n_buyers=5_000, n_items=3, seed=0).data
        >>> best = df.qini("profit ~ treat(treated) + score(score) + cluster(buyer)").best()
        >>> best.near_best[0] <= best.fraction <= best.near_best[1]
        True
        """
        if not self.valid:
            warn(self._fit.cautions[:1])
        return pages.worded_best(self._fit, cutoffs(self._fit, per), per)

    @documented()
    def policy(
        self,
        df: pd.DataFrame,
        fraction: float | None = None,
        budget: float | None = None,
        per: Per = "cluster",
        *,
        slots: int | None = None,
    ) -> pd.Series:
        """Apply the decision at a fraction or budget to new rows.

        The threshold is set on the experiment's rows, as by `at`.

        Parameters
        ----------
        df : DataFrame
            With the columns of the score and of any expected cost. If it has the cluster too, ties
            are settled by one seeded coin for each cluster, as in the curve; if not, for each row.
        slots : int, optional
            On a curve with `slots`, how many units of each cluster to treat. The rows must then
            have the cluster, and each cluster must be there whole.

        Returns
        -------
        Series
            Each row's arm, by the treatment's own labels.
        """
        if any_list(fraction, budget, slots):
            raise QiniError(
                "A policy takes one fraction, budget or number of slots, and not a list."
            )
        if not self.valid:
            warn(self._fit.cautions[:1])
        return apply(self._fit, decide(self._fit, fraction, budget, per, slots)[0], df)

    @documented()
    def band(self, per: Per = "cluster") -> pd.DataFrame:
        """A band that covers the whole true curve with probability `level`.

        Returns
        -------
        DataFrame
            `fraction`, `budget`, `gain`, `se`, and a simultaneous `lower` and `upper`.
        """
        fit = self._fit
        frame = self.to_frame(per).filter(["slots", "fraction", "budget", "gain", "se"])
        margins = Band.of(fit.gain, fit.analysis.request.seed).margins
        lower, upper = fit.gain.intervals.limits(margins) * fit.scale(per)
        return frame.assign(lower=lower, upper=upper)

    def bins(self, n_bins: int = 10) -> pd.DataFrame:
        """What each part of the ranking adds, once the parts above it are treated.

        It stands in for the usual decile table, which counts what the treated units take from the
        others as a gain.

        Parameters
        ----------
        n_bins : int
            How many equal parts. A curve with `slots`, or from `Thresholds`, has its own steps.

        Returns
        -------
        DataFrame
            The `fraction` at which each part ends, its `mean_score`, and its `gain` for each unit
            treated, with `se`, `lower` and `upper`.

        Examples
        --------
        >>> import qinikit
        >>> df = qinikit.simulate(n_buyers=5_000, n_items=3, seed=0).data
        >>> curve = df.qini("bought ~ treat(treated) + score(score) + cluster(buyer)")
        >>> curve.bins(4)["fraction"].tolist()
        [0.25, 0.5, 0.75, 1.0]
        """
        if not self.valid:
            warn(self._fit.cautions[:1])
        return bin_frame(self._fit, n_bins)

    @documented(like=bins)
    def plot_bins(self, n_bins: int = 10) -> alt.LayerChart:
        """Draw `bins` as bars, each with its interval.

        Returns
        -------
        altair.LayerChart
        """
        return altair_chart(bin_chart(self._fit, n_bins))

    def random_baseline(self) -> Baseline:
        """The curve of treating each unit at random, by the same estimator.

        Under interference it bends. The naive and additive estimators assume that away, so
        theirs is always straight. With `slots`, it treats k units of each cluster at random.
        """
        return Baseline(random_baseline(self._fit))

    def versus_random(self) -> Estimate:
        """The area between the curve and its random baseline; `.p_value` tests it against 0.

        Where scores are tied, the interval also holds the area with the ties broken unit by unit,
        so that a way of breaking ties is not mistaken for skill.
        """
        area, cautions = versus_random(self._fit)
        warn(cautions)
        return area

    @documented()
    def sensitivity(
        self, fraction: float | None = None, *, slots: int | None = None
    ) -> Sensitivity:
        """The gain under each assumption, from none to no interference at all.

        Parameters
        ----------
        fraction : float, optional
            Where to read the curves. By default a quarter, if the design can show that.
        slots : int, optional
            The same, on a curve with `slots`. By default 1.
        """
        if slots is not None or (self._fit.slots and fraction is not None):
            fraction = decide(self._fit, fraction, None, "cluster", slots)[0].fraction
        return Sensitivity(
            self._fit, None if fraction is None else between("fraction", fraction, 0, 1)
        )

    @documented()
    def bootstrap(self, n_resamples: int = 500, seed: int | None = None) -> Bootstrap:
        """Resample whole clusters, or whole pairs, and rank the units anew in each resample.

        Parameters
        ----------
        n_resamples : int
            How many times to resample.
        seed : int, optional
            By default, the curve's own seed.

        Returns
        -------
        Bootstrap
        """
        seed = self._fit.analysis.request.seed if seed is None else whole("seed", seed, 0)
        draws = resample(self._fit, whole("n_resamples", n_resamples, 2), seed)
        return Bootstrap(self._fit, seed, *draws)

    def summary(self) -> str:
        """What `print(curve)` gives, and then the data, the method and the gain at five budgets.

        In a notebook it shows as HTML, with those details folded.
        """
        return pages.summary(self._fit)

    @documented()
    def plot(
        self,
        truth: Any = None,
        *,
        x: Over = "fraction",
        interval: Literal["pointwise", "band"] | None = "pointwise",
        baseline: bool = False,
        per: Per = "cluster",
    ) -> alt.LayerChart:
        """Draw the curve.

        Parameters
        ----------
        interval : {"pointwise", "band", None}
            Whether the shading holds for each point alone, or for the whole curve at once.
        baseline : bool
            Whether to add the random baseline.

        Returns
        -------
        altair.LayerChart
        """
        fit, frame = self._fit, self.to_frame(per)
        axes = axis_titles(fit, x, per)
        shading = f"the {100 * fit.analysis.request.level:g}% confidence interval"
        if interval is None:
            frame, shading = frame.drop(columns=["lower", "upper"]), ""
        elif one_of("interval", interval, ("pointwise", "band")) == "band":
            frame[["lower", "upper"]] = self.band(per)[["lower", "upper"]]
            shading = "a simultaneous band"
        if not isinstance(baseline, bool | np.bool_):
            raise QiniError("baseline= is True or False. The curve works out its own baseline.")
        frames = {self.estimator if fit.valid else theme.INVALID: frame}
        line = "summary() says what the assignment looks like, and which call would work."
        if fit.valid:
            quoted = gain_at(fit, findings.quoted_fraction(fit), fit.scale(per))
            reading = findings.read(fit, quoted, Words.of(fit.analysis, per))
            has_gaps = not fit.gain.identified.all()
            line = wording.caption(reading, bool(fit.cautions), has_gaps, shading)
            if reading.safer is not None and (safe := safe_fit(fit)):
                frames["auto"] = curve_frame(safe, per).filter(frame.columns)
        if baseline:
            frames[theme.RANDOM] = self.random_baseline().to_frame(per).loc[:, :"gain"]
        if truth is not None:
            frames[theme.TRUTH] = truth_frame(truth, fit, x, per)
        return altair_chart(charts.curves(frames, pages.heading(fit), [line], **axes))

    @documented()
    def plot_arms(self, per: Per = "cluster") -> alt.LayerChart:
        """With several arms, draw the share of units in each as the expected budget grows."""
        fit = self._fit
        if fit.arm_counts is None:
            raise QiniError(
                "This curve has one treatment. For several, give score= a dict of arms."
            )
        shares = pd.DataFrame(fit.arm_counts / fit.analysis.unit_weight)
        shares.columns = [
            f"{arm} (control)" if not i else str(arm)
            for i, arm in enumerate(fit.analysis.names.arms)
        ]
        spent = fit.cuts.amounts / fit.analysis.n_clusters * fit.scale(per)
        shares.insert(0, "budget", spent, allow_duplicates=True)
        return altair_chart(charts.arms(shares, f"Expected cost {scale_title(fit, per)}"))

    @documented()
    def report(
        self,
        path: str | os.PathLike[str],
        *,
        fraction: float | None = None,
        budget: float | None = None,
        slots: int | None = None,
        per: Per = "cluster",
        outcome: str | None = None,
        clusters: str | None = None,
        units: str = "units",
    ) -> None:
        """Write one page for a decision-maker: HTML that needs no network and prints on one sheet.

        Parameters
        ----------
        path : str or Path
            An earlier report there is replaced. Any other file is left alone.
        fraction : float, optional
            The share of units to treat. With neither this nor `budget`, the page takes the cut-off
            that `best` gives; or, if that gain is not clear and another is, the surest one.
        slots : int, optional
            On a curve with `slots`, how many units of each cluster to treat.
        outcome : str, optional
            Your word for the outcome, in the plural, such as "orders". If it has a leading minus,
            name what should go down: "cancellations" for ``-cancelled``.
        clusters : str, optional
            Your word for the clusters, in the plural, such as "visits".
        units : str
            Your word for the units, in the plural, such as "items".
        """
        write_report(
            path, {"": self._fit}, fraction, budget, per, outcome, clusters, units, slots=slots
        )

    def __repr__(self) -> str:
        return str(pages.brief(self._fit))

    def _repr_mimebundle_(self, *args: Any, **kwargs: Any) -> dict[str, Any]:
        return chart_or_text(self.plot, repr(self))

    def _ipython_display_(self) -> None:
        """The answer and its table, and then the chart. One output could hold only one of them."""
        from IPython.display import display

        said = pages.brief(self._fit)
        display({"text/html": said._repr_html_(), "text/plain": str(said)}, raw=True)
        display(chart_or_text(self.plot, pages.heading(self._fit)), raw=True)


@documented()
def qini(
    df: Frame,
    formula: str | None = None,
    *,
    cluster: Columns = None,
    treatment: Column = None,
    outcome: Column = None,
    score: Values = None,
    cost: Column = None,
    treated: Any = None,
    propensity: Values = None,
    estimator: Method = Request.estimator,
    beta: Beta = None,
    n_points: int | None = None,
    slots: int | None = None,
    max_budget: float = Request.max_budget,
    covariates: Columns = None,
    model: Model = None,
    folds: int = Request.folds,
    ties: Ties = Request.ties,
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
    **misspelt: Any,
) -> QiniCurve:
    """Estimate the Qini curve of a score from a randomised experiment.

    ``df.qini(...)`` is the same call.

    Parameters
    ----------
    df : DataFrame
        One row for each unit, in pandas, Polars, PyArrow or Dask. It is not changed, and only the
        named columns are read. A Series or an array can stand in for a column's name.

    Returns
    -------
    QiniCurve

    Raises
    ------
    QiniError
        For input that would give a wrong curve.

    Warns
    -----
    QiniWarning
        If few clusters carry the weight, if a few extreme ones skew the estimate, or if the
        assignment does not look like the design. In the last case `curve.valid` is False.

    Examples
    --------
    >>> import qinikit
    >>> df = qinikit.simulate(n_buyers=5_000, n_items=3, seed=0).data
    >>> curve = df.qini("bought ~ treat(treated) + score(score) + cluster(buyer)", propensity=0.5)
    >>> curve.to_frame().shape[0], curve.at(fraction=0.5).lower > 0
    (101, True)
    """
    request, chosen = Request.of_call(locals()), look_up(estimator, beta)
    roles = assign_roles(df, request, "score")  # which column plays which part
    experiment = _reader(df)(df, roles, request)  # 1. read: columns become plain arrays
    analysis = check_design(experiment, request)  # 2. could this design have drawn the treatments?
    fit = estimate(analysis, chosen)  # 3. weight each cluster; 4. sum; 5. attach intervals
    analysis.forget_model()
    warn(fit.cautions)
    return QiniCurve(fit)


def _reader(df: Frame) -> Any:
    if not is_dask(df):
        return read_experiment
    from qinikit._dask.reading import read_partitions

    return read_partitions
