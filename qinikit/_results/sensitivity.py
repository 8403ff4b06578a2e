"""A curve beside those that assume less."""

from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import pandas as pd

from qinikit._analysis.fit import Fit
from qinikit._analysis.sensitivity import leeway
from qinikit._display import charts, text, theme
from qinikit._display.notebook import altair_chart, chart_or_text
from qinikit._results.frames import axis_titles, curve_frame, truth_frame

if TYPE_CHECKING:
    import altair as alt


@dataclass(frozen=True, eq=False, repr=False)
class Sensitivity:
    """What the gain could be if the estimator's assumption fails. See `QiniCurve.sensitivity`."""

    _fit: Fit

    def _frames(self, per: Any) -> dict[str, pd.DataFrame]:
        shown = ["fraction", "budget", "gain", "se", "lower", "upper"]
        return {name: curve_frame(fit, per)[shown] for name, fit in leeway(self._fit).fits.items()}

    def to_frame(self, per: str | float = "cluster") -> pd.DataFrame:
        """Each `estimator`'s `fraction`, `budget`, `gain`, `se`, `lower` and `upper`.

        The curve's own rows come first, and `difference` is each gain less the curve's.
        """
        frames = self._frames(per)
        own = next(iter(frames.values()))["gain"]
        frames = {name: f.assign(difference=f["gain"] - own) for name, f in frames.items()}
        return (
            pd.concat(frames, names=["estimator"]).reset_index("estimator").reset_index(drop=True)
        )

    def _lines(self) -> list[str]:
        fit = self._fit
        if not fit.valid:
            return [fit.cautions[0]]
        return [
            f"The {fit.estimator.title} curve assumes this. {fit.estimator.assumption}",
            leeway(fit).line,
        ]

    def summary(self) -> str:
        """The assumption, and how far the gain could be off if it fails."""
        return text.page(text.facts(zip(("Sensitivity", ""), self._lines(), strict=False)))

    def plot(self, truth: Any = None, *, per: str | float = "cluster") -> "alt.LayerChart":
        """The curves with their intervals. The arguments are as for `QiniCurve.plot`."""
        fit, frames = self._fit, self._frames(per)
        if truth is not None:
            frames[theme.TRUTH] = truth_frame(truth, fit, "fraction", per)
        title = "The curve beside those that assume less" if fit.valid else text.NO_CURVE
        return altair_chart(
            charts.curves(frames, title, self._lines(), **axis_titles(fit, "fraction", per))
        )

    def __repr__(self) -> str:
        return str(self.summary())

    def _repr_mimebundle_(self, *args: Any, **kwargs: Any) -> dict[str, Any]:
        return chart_or_text(self.plot, repr(self))
