"""From a checked experiment to a curve. Each function here calls the next."""

from copy import copy
from dataclasses import replace
from functools import partial
from typing import Any

from qinikit._arrays import Floats, Numbers
from qinikit._core import auto, selection
from qinikit._core.analysis import CheckedExperiment
from qinikit._core.cautions import cautions_of, check_suits, why_unidentified
from qinikit._core.fit import Cuts, Fit, cut_at, cut_ranking
from qinikit._core.penalty import measure_prior
from qinikit._core.responses import Response, residuals
from qinikit._core.weighting import attach_intervals, identified, sum_terms, weight_clusters
from qinikit._errors import Unidentified
from qinikit._once import once
from qinikit.estimators._beta import of_order
from qinikit.estimators._rule import Estimator


@once
def _done(analysis: CheckedExperiment) -> dict[tuple[Any, ...], Any]:
    """The curves, priors and choices that a call's estimators and its table of assumptions share.

    It holds no `Fit`, as that cycle would keep the rows alive until a garbage collection.
    """
    return {}


@once
def on_totals(analysis: CheckedExperiment) -> CheckedExperiment:
    """The same experiment, to be centred by the mean total whatever a cluster's size."""
    other = copy(analysis)
    vars(other).pop(_done.__name__, None)
    other.centre_by_size = False
    return other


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
        cause = why_unidentified(analysis, estimator)
        error = Unidentified(
            f"The design identifies no such policy for the {estimator.title} estimator. {cause}"
        )
        error.cause = cause
        raise error
    fit = replace(within_bounds(fit) if is_auto else fit, **why)
    return replace(fit, cautions=cautions_of(fit))


def within_bounds(fit: Fit) -> Fit:
    """The fit, with intervals that stop at what is possible."""
    if fit.gain.bounded:
        return fit
    responses = [replace(response, bounded=True) for response in fit.responses]
    curves = (replace(curve, bounded=True) for curve in fit.curves)
    return Fit(fit.analysis, fit.estimator, responses, fit.cuts, *curves)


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
    key, done = ("curve", estimator.name, score, n_points, centred), _done(analysis)
    if key not in done:
        check_suits(estimator, analysis)
        responses = residuals(analysis, estimator, centred)
        if estimator.ridge:
            responses = _with_priors(analysis, estimator, responses, score)
        cuts = cut_ranking(analysis, score, n_points, centred or analysis.augmented)
        fit = fit_at(analysis, estimator, responses, cuts)
        done[key] = fit.responses, fit.cuts, fit.gain, fit.cost
    return Fit(analysis, estimator, *done[key])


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
        curves.append(
            attach_intervals(analysis, estimator, response, cuts, terms, sums, known, at_random)
        )
    return Fit(analysis, estimator, responses, cuts, *curves, random=at_random)


def refit(fit: Fit, amounts: Numbers, fractions: Floats | None = None, ties: str = "") -> Fit:
    """The same estimator at other cuts of the same ranking."""
    cuts = cut_at(fit.analysis, fit.cuts.axis, fit.augmented, amounts, fractions, ties)
    return fit_at(fit.analysis, fit.estimator, fit.responses, cuts)


def _choose(
    analysis: CheckedExperiment, rule: str, centred: bool
) -> tuple[Estimator, dict[str, Any]]:
    """One estimator for all the call's scores, and what a `Fit` is to say of the choice."""
    key, done = ("choice", rule, centred), _done(analysis)
    fit = partial(fit_curve, analysis, centred=centred)
    if key not in done and rule == "auto":
        estimator, reason = auto.choose(analysis, fit)
        done[key] = estimator, {"reason": reason}
    elif key not in done:
        choice = selection.choose_beta(rule.removeprefix("beta="), analysis, fit)
        done[key] = of_order(choice.beta), {"choice": choice}
    return done[key]


def _with_priors(
    analysis: CheckedExperiment, estimator: Estimator, responses: list[Response], score: int
) -> list[Response]:
    key, done = ("priors", estimator.name, score), _done(analysis)
    if key not in done:
        cuts = cut_ranking(analysis, score, analysis.default_points, centred=True)
        done[key] = [measure_prior(analysis, estimator, response, cuts) for response in responses]
    pairs = zip(responses, done[key], strict=True)
    return [replace(response, prior=prior, bounded=True) for response, prior in pairs]
