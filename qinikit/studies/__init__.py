"""Monte Carlo studies: run estimators on many samples whose truth is known, and sum them up."""

from qinikit.studies._run import study
from qinikit.studies._summaries import mean_curves, plot, plot_curves, summarize

__all__ = ["mean_curves", "plot", "plot_curves", "study", "summarize"]
