"""Does the assignment look like independent coins at the stated propensity?"""

import math
from dataclasses import dataclass

import numpy as np

from qinikit._engine.layout import BLOCK_UNITS
from qinikit._inputs.experiment import Experiment
from qinikit._types import Floats, Numbers

#: Every call runs these checks, so an honest experiment must seldom trip one.
WARN_BELOW = 0.001
#: Stricter still, as there may be dozens of covariates.
WARN_BELOW_FOR_BALANCE = 0.00001


@dataclass(frozen=True)
class Check:
    name: str
    z: float
    seen: str
    consequence: str
    alarm: float = WARN_BELOW

    @property
    def p_value(self) -> float:
        return math.erfc(abs(self.z) / math.sqrt(2))

    @property
    def fails(self) -> bool:
        return self.p_value < self.alarm


def check_design(experiment: Experiment, scores_are_policies: bool = False) -> list[Check]:
    p, source = experiment.propensity, experiment.source
    surprise = experiment.treated - p
    checks = [] if source.propensity_estimated else [_share(experiment, surprise)]
    if isinstance(p, np.ndarray):
        checks.append(
            Check(
                "propensity ranks the units",
                _trend(surprise, p),
                f"units with a higher propensity {source.propensity!r} were not treated more "
                "often in step with it",
                "Every estimator is biased. Check that the column is the chance of treatment.",
            )
        )
    if not any(check.fails for check in checks):  # a wrong propensity would trip the rest too
        checks += _independence(experiment, surprise)
        kind = "policy" if scores_are_policies else "score"
        named = [(kind, *pair) for pair in zip(source.scores, experiment.scores, strict=True)]
        named += [("covariate", *pair) for pair in experiment.covariates.items()]
        checks += [_balance(*item, surprise) for item in named]
    return checks


def design_cautions(experiment: Experiment, checks: list[Check]) -> list[str]:
    return [
        f"The assignment of {experiment.source.treatment!r} does not look like independent coins "
        f"at the propensity used: {check.seen}. {check.consequence}"
        for check in checks
        if check.fails
    ]


def _share(experiment: Experiment, surprise: Floats) -> Check:
    p, n = experiment.propensity, experiment.n_units
    expected, observed = float(np.mean(p)), np.count_nonzero(experiment.treated) / n
    return Check(
        "treated share",
        float(surprise.sum() / math.sqrt(n * np.mean(p * (1 - p)))),
        f"{observed:.1%} of units were treated, where {expected:.1%} is expected",
        "A wrong propensity biases every estimator. Correct it, or leave it out to use the "
        "observed share. If whole clusters were treated together, no estimator here applies.",
    )


def _independence(experiment: Experiment, surprise: Floats) -> list[Check]:
    """Whether the clusters' treated counts vary as sums of independent coins do."""
    p, sizes = experiment.propensity, experiment.sizes
    shared = sizes > 1
    if not shared.any():
        return []
    v = p * (1 - p)
    if isinstance(v, np.ndarray):
        variance, cumulant = (
            experiment.totals(v)[shared],
            experiment.totals(v * (1 - 6 * v))[shared],
        )
    else:
        variance, cumulant = sizes[shared] * v, sizes[shared] * v * (1 - 6 * v)
    ratio = float(np.mean(experiment.totals(surprise)[shared] ** 2 / variance))
    # The ratio is close to a scaled chi-square, whose cube root is close to normal.
    noise = float(np.sum(2 + cumulant / variance**2)) / len(variance) ** 2 / 9
    z = (ratio ** (1 / 3) - 1 + noise) / math.sqrt(noise)
    cause = (
        "whole clusters are treated together, or the chance differs by cluster"
        if ratio > 1
        else "a fixed number is treated in each cluster or stratum"
    )
    return [
        Check(
            "independence within clusters",
            z,
            f"the number treated per cluster has {ratio:.2f} times the variance that coins give, "
            f"as when {cause}",
            "That invalidates the ipw, fractional, additive and beta estimators; naive still "
            "holds if units do not interfere."
            + (
                " If the chance differs, naive is biased too: pass a propensity column."
                if ratio > 1
                else ""
            ),
        )
    ]


def _balance(kind: str, name: str, values: Numbers, surprise: Floats) -> Check:
    return Check(
        f"balance of {name}",
        _trend(surprise, values),
        f"the {kind} {name!r} differs between treated and untreated units",
        "Either it was made after the treatment, or the chance of treatment depends on it and "
        "needs a propensity column. Both bias every estimator.",
        WARN_BELOW_FOR_BALANCE,
    )


def _trend(surprise: Floats, values: Numbers) -> float:
    """The z of a covariance, scaled by its own terms so that an outlier cannot inflate it."""
    total = squares = 0.0
    with np.errstate(all="ignore"):
        # The mean of a constant may be off by a rounding error, which would pass for a trend.
        centre = values.mean() if values[0] != values[-1] or np.ptp(values) else values[0]
        for start in range(0, len(values), BLOCK_UNITS):
            part = slice(start, start + BLOCK_UNITS)
            terms = (values[part] - centre) * surprise[part]
            total += terms.sum()
            squares += np.einsum("i,i", terms, terms)
    return float(total / math.sqrt(squares)) if 0 < squares < math.inf else 0.0
