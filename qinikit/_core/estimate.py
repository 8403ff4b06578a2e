"""From a checked experiment to a curve. Each function here calls the next."""

from dataclasses import replace
from functools import partial
from typing import Any

from qinikit._arrays import Floats, Numbers
from qinikit._core import auto, penalty, selection
from qinikit._core.analysis import CheckedExperiment, Grid
from qinikit._core.cautions import cautions_of, check_suits, why_unidentified
from qinikit._core.fit import Cuts, Fit, cut_at, cut_ranking
from qinikit._core.responses import Response, bounded, residuals
from qinikit._core.weighting import attach_intervals, identified, sum_terms, weight_clusters
from qinikit._errors import Unidentified
from qinikit.estimators._additive import ADDITIVE
from qinikit.estimators._beta import of_order
from qinikit.estimators._rule import Estimator


def estimate(
    analysis: CheckedExperiment,
    estimator: Estimator | str,
    score: int = 0,
    n_points: int | None = None,
    centred: bool = False,
) -> Fit:
    """The curve for a user, with its warnings. A string names a rule that chooses the estimator."""
    is_auto, why = estimator == "auto", dict[str, Any]()
    if isinstance(estimator, str):
        estimator, why = _choose(analysis, estimator, centred or is_auto)
    fit = fit_curve(analysis, estimator, score, n_points or analysis.n_points, centred or is_auto)
    if not fit.gain.identified[1:].any():
        raise Unidentified(
            f"The design identifies no such policy for the {estimator.title} estimator. "
            + why_unidentified(analysis, estimator)
        )
    if is_auto and not estimator.ridge:
        responses = bounded(analysis, fit.responses)
        fit = replace(
            fit, responses=responses, gain=replace(fit.gain, possible=responses[0].possible)
        )
    fit = replace(fit, **why)
    return replace(fit, cautions=cautions_of(fit))


def fit_curve(
    analysis: CheckedExperiment,
    estimator: Estimator,
    score: int,
    n_points: int | None = None,
    centred: bool = True,
) -> Fit:
    """One estimator on one score, worked out once.

    By default the outcome is centred and the standard grid is used, as the hypothesis tests need.
    """
    n_points = n_points or analysis.default_points
    centred = centred or estimator.ridge is not None
    if analysis.augmented and not analysis.size_responds:
        centred = True  # it makes no difference, so both share one fit
    key = estimator.name, estimator.ridge, Grid(score, n_points, centred)
    if key not in analysis.shared.curves:
        check_suits(estimator, analysis)
        responses = residuals(analysis, estimator, centred)
        cuts = cut_ranking(analysis, score, n_points, centred or analysis.augmented)
        fit = (_penalised if estimator.ridge else fit_at)(analysis, estimator, responses, cuts)
        analysis.shared.curves[key] = fit.responses, fit.cuts, fit.gain, fit.cost
    return Fit(analysis, estimator, *analysis.shared.curves[key])


def fit_at(
    analysis: CheckedExperiment,
    estimator: Estimator,
    responses: list[Response],
    cuts: Cuts,
    at_random: bool = False,
) -> Fit:
    """Weight, sum and attach intervals: for the outcome, and for any cost."""
    assignment, curves = analysis.assignment, []
    known = identified(assignment, estimator, cuts, at_random)
    for response in responses:
        terms = weight_clusters(assignment, estimator, response, cuts.layout, at_random)
        sums = sum_terms(assignment, estimator, response, terms, analysis.n_clusters)
        curves.append(attach_intervals(analysis, estimator, response, cuts, terms, sums, known))
    return Fit(analysis, estimator, responses, cuts, *curves, random=at_random)


def refit(fit: Fit, amounts: Numbers, fractions: Floats | None = None, ties: str = "") -> Fit:
    """The same estimator at other cuts of the same ranking."""
    cuts = cut_at(fit.analysis, fit.cuts.axis, fit.augmented, amounts, fractions, ties)
    return fit_at(fit.analysis, fit.estimator, fit.responses, cuts)


def _choose(
    analysis: CheckedExperiment, rule: str, centred: bool
) -> tuple[Estimator, dict[str, Any]]:
    """One estimator for all the call's scores, and what a `Fit` is to say of the choice."""
    key, fit = (rule, centred), partial(fit_curve, analysis, centred=centred)
    if key not in analysis.shared.choices and rule == "auto":
        estimator, reason = auto.choose(analysis, fit)
        analysis.shared.choices[key] = estimator, {"reason": reason}
    elif key not in analysis.shared.choices:
        choice = selection.choose_beta(rule.removeprefix("beta="), analysis, fit)
        analysis.shared.choices[key] = of_order(choice.beta), {"choice": choice}
    return analysis.shared.choices[key]


def _penalised(
    analysis: CheckedExperiment, estimator: Estimator, responses: list[Response], cuts: Cuts
) -> Fit:
    """The data set the penalty first. Then the curve itself sets the allowance for bias."""
    score, on_default_grid = cuts.axis.score, len(cuts.amounts) == analysis.default_points + 1
    follows_curve = not estimator.by_unit  # or else its shapes are the size of the spillover
    if follows_curve and not on_default_grid and analysis.names.ranked_by == "score":
        return fit_at(analysis, estimator, fit_curve(analysis, estimator, score).responses, cuts)
    with_priors = penalty.set_priors(analysis, estimator, bounded(analysis, responses), cuts.layout)
    fit = fit_at(analysis, estimator, with_priors, cuts)
    if not follows_curve:
        return fit
    if score not in analysis.shared.lines:
        analysis.shared.lines[score] = fit_at(analysis, ADDITIVE, responses, cuts).curves
    return penalty.following(fit, analysis.shared.lines[score])
