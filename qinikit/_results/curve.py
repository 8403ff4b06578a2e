"""The Qini curve, and the curve of treating at random."""

from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from qinikit._analysis.decision import Decision, decide
from qinikit._analysis.fit import Fit
from qinikit._analysis.resample import resample
from qinikit._display import charts, text, theme
from qinikit._display.notebook import altair_chart, chart_or_text
from qinikit._errors import QiniError, one_of, whole
from qinikit._results.bootstrap import Bootstrap
from qinikit._results.frames import axis_titles, curve_frame, truth_frame
from qinikit._uncertainty.band import band_reach
from qinikit._uncertainty.paired import area_difference
from qinikit._uncertainty.spread import Estimate

if TYPE_CHECKING:
    import altair as alt


@dataclass(frozen=True, eq=False, repr=False)
class Baseline:
    """The curve of treating each unit by its own coin. See `QiniCurve.random_baseline`."""

    _fit: Fit

    def to_frame(self, per: str = "cluster") -> pd.DataFrame:
        """The points, as `QiniCurve.to_frame` gives them but with no thresholds."""
        return curve_frame(self._fit, per).drop(columns=["threshold", "tie_share"])

    @property
    def auc(self) -> Estimate:
        """The area under the baseline."""
        return self._fit.gain.area

    def summary(self) -> str:
        """The baseline in a few lines of text."""
        fit = self._fit
        pairs = [*text.method_facts(fit), ("Area", repr(self.auc))]
        pairs += [("Note", note) for note in [text.baseline_note(fit)] if note]
        heading = f"Random baseline: gain in {fit.experiment.source.outcome} per cluster"
        return text.page(heading, text.facts(pairs + text.warning_facts(fit.cautions)))

    def __repr__(self) -> str:
        return str(self.summary())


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
        return order if isinstance(order, int) and order > 0 else None

    @property
    def beta_table(self) -> pd.DataFrame | None:
        """The figures behind ``beta="auto"`` or ``"mse"``, a row for each β; else None."""
        return None if self._fit.choice is None else self._fit.choice.table.copy()

    @property
    def auc(self) -> Estimate:
        """The trapezoid area under the gain per cluster, over `fraction`. It is not normalised."""
        return self._fit.gain.area

    def to_frame(self, per: str = "cluster") -> pd.DataFrame:
        """The curve's points, from the origin.

        Parameters
        ----------
        per : {"cluster", "unit", "total"}
            The scale of gain and budget.

        Returns
        -------
        DataFrame
            `fraction`, `budget`, `gain`, `se`, `lower`, `upper`, `budget_se`; the policy, as
            `threshold` and `tie_share` (see `Decision`); `effective_clusters`, the number that
            carry the weight; and `widened`, true where they are too few, or too lopsided, for the
            usual interval.
        """
        return curve_frame(self._fit, per)

    def at(
        self, fraction: float | None = None, budget: float | None = None, per: str = "cluster"
    ) -> Decision:
        """The gain at one fraction or one budget, and the threshold to deploy.

        Between two points the curve is read as drawn, along the straight line. An estimated
        budget can fall as more units are treated; the first place that spends it is taken. Its
        noise is part of the standard error.

        Parameters
        ----------
        fraction, budget : float
            Give one of them.
        per : {"cluster", "unit", "total"}
            The scale of the budget that you give, and of the result.

        Returns
        -------
        Decision
        """
        return decide(self._fit, fraction, budget, per)

    def band(self, per: str = "cluster") -> pd.DataFrame:
        """A band that covers the whole true curve with probability `level`.

        Returns
        -------
        DataFrame
            `fraction`, `budget`, `gain`, `se`, and a simultaneous `lower` and `upper`.
        """
        fit = self._fit
        frame = self.to_frame(per)[["fraction", "budget", "gain", "se"]]
        reach = band_reach(fit.gain, fit.plan.settings.seed) * fit.scale(per)
        return frame.assign(lower=frame["gain"] - reach, upper=frame["gain"] + reach)

    def random_baseline(self) -> Baseline:
        """The curve of treating each unit at random, by the same estimator.

        Under interference it bends. The naive and additive estimators assume that away, so
        theirs is always straight.
        """
        return Baseline(self._fit.at_random)

    def versus_random(self) -> Estimate:
        """The area between the curve and its random baseline; `.p_value` tests it against 0."""
        return area_difference(self._fit.gain, self._fit.at_random.gain)

    def bootstrap(self, n_resamples: int = 500, seed: int | None = None) -> Bootstrap:
        """Resample whole clusters, and rank the units anew in each resample.

        Parameters
        ----------
        n_resamples : int
        seed : int, optional
            By default, the curve's own seed.

        Returns
        -------
        Bootstrap
        """
        seed = self._fit.plan.settings.seed if seed is None else whole("seed", seed, 0)
        return Bootstrap(
            self._fit, *resample(self._fit, whole("n_resamples", n_resamples, 2), seed)
        )

    def summary(self) -> str:
        """The estimator and its assumption, the data, any warnings, and a few gains."""
        return text.curve_summary(self._fit)

    def plot(
        self,
        truth: Any = None,
        *,
        x: str = "fraction",
        interval: str | None = "pointwise",
        baseline: bool = False,
        per: str = "cluster",
    ) -> "alt.LayerChart":
        """Draw the curve.

        Parameters
        ----------
        truth : TrueCurve or DataFrame, optional
            Drawn as a dashed black line. A frame needs `gain`, per cluster, and the column `x`.
        x : {"fraction", "budget"}
        interval : {"pointwise", "band", None}
        baseline : bool
            Whether to add the random baseline.
        per : {"cluster", "unit", "total"}

        Returns
        -------
        altair.LayerChart
        """
        fit, notes = self._fit, text.caption(self._fit)
        axes = axis_titles(fit, x, per)
        frame = self.to_frame(per)
        if interval is None:
            frame = frame.drop(columns=["lower", "upper"])
        elif one_of("interval", interval, ("pointwise", "band")) == "band":
            frame[["lower", "upper"]] = self.band(per)[["lower", "upper"]]
            notes.append("The ribbon is a simultaneous band.")
        if not isinstance(baseline, bool | np.bool_):
            raise QiniError("baseline= is True or False. The curve works out its own baseline.")
        frames = {self.estimator: frame}
        if baseline:
            frames[theme.RANDOM] = self.random_baseline().to_frame(per).iloc[:, :3]
            notes.append(text.baseline_note(fit))
        if truth is not None:
            frames[theme.TRUTH] = truth_frame(truth, fit, x, per)
        return altair_chart(charts.curves(frames, text.curve_heading(fit), notes, **axes))

    def __repr__(self) -> str:
        return str(self.summary())

    def _repr_mimebundle_(self, *args: Any, **kwargs: Any) -> dict[str, Any]:
        return chart_or_text(self.plot, repr(self))
