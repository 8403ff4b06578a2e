"""Evidence on which estimator an experiment can support, and the advice that follows from it.

Every fit here is centred, so that no verdict depends on the outcome's level.
"""

from dataclasses import dataclass
from itertools import pairwise

import numpy as np

from qinikit._errors import QiniError, Unidentified
from qinikit._estimating.analysis import Analysis
from qinikit._estimating.cautions import why_unidentified
from qinikit._estimating.estimate import estimate
from qinikit._estimating.fit import Fit
from qinikit._progress import progress
from qinikit._uncertainty.band import band_and_test
from qinikit._uncertainty.intervals import Estimate
from qinikit._uncertainty.paired import pointwise_difference
from qinikit.estimators._additive import ADDITIVE
from qinikit.estimators._registry import look_up

NESTED = ("naive", "additive", "beta=2", "beta=3")
#: Two estimators agree only if the data rule out, everywhere, a gap of this share of the top gain.
TOLERANCE = 0.25


@dataclass(frozen=True)
class PairedTest:
    """A paired test of one estimator's whole curve against the next more cautious one's."""

    of: str  # "gain" or "cost"
    simpler: str
    richer: str
    area: Estimate  # simpler minus richer
    fraction: float  # where the gap is plainest
    gap: float  # there
    most: float  # the largest gap anywhere that the data allow
    p_value: float
    verdict: str  # "differ", "agree" or "cannot tell"


def fit_candidates(analysis: Analysis) -> tuple[dict[str, Fit], Fit | None, list[str]]:
    """Every estimator that can be run, the choice of "auto", and why the others cannot."""
    analysis.augmented = True  # so at least centred
    names = [*NESTED[: analysis.largest + 1], "fractional", "ipw"]
    names = ["naive"] if analysis.largest == 1 else names
    if analysis.names.cluster_outcome and analysis.largest > 1:
        names = [name for name in names if name not in ("naive", "fractional")]
    fits, refusals = {}, []
    for name in progress([*names, "auto"], len(names) + 1, "Running the estimators"):
        try:
            fits[name] = estimate(analysis, look_up(name))
        except Unidentified:
            continue
        except QiniError as error:
            if name in NESTED[:2]:
                raise
            refusals.append(f"The {name} estimator cannot be used. {error}")
    if not fits:
        raise QiniError(f"The design identifies no policy. {why_unidentified(analysis, ADDITIVE)}")
    chosen = fits.pop("auto", None)
    return fits, chosen, refusals


def paired_tests(fits: dict[str, Fit], of: str) -> list[PairedTest]:
    """The paired tests of the gain, or of the cost (none if it is known)."""
    tests = []
    curves = {name: getattr(fits[name], of) for name in NESTED if name in fits}
    for simpler, richer in pairwise(name for name, curve in curves.items() if curve):
        gap = pointwise_difference(curves[simpler], curves[richer])
        (half_width, p_value), mean = (
            band_and_test(gap, fits[simpler].analysis.request.seed),
            gap.intervals.mean,
        )
        size = np.nanmax(np.abs(curves[simpler].intervals.mean))
        most = float(np.nanmax(np.abs(mean) + half_width))
        point = int(np.nanargmax(np.abs(mean) - half_width - 1e300 * (half_width == 0)))
        if p_value < 1 - gap.sampling.level:
            verdict = "differ"
        else:
            verdict = "agree" if most < TOLERANCE * size and gap.identified.all() else "cannot tell"
        where = float(fits[simpler].fractions[point]), float(mean[point])
        tests.append(PairedTest(of, simpler, richer, gap.area, *where, most, p_value, verdict))
    return tests


def advise(
    analysis: Analysis, fits: dict[str, Fit], chosen: Fit | None, tests: list[PairedTest]
) -> list[str]:
    if not analysis.verdict.valid():
        return list(map(str, analysis.verdict.cautions()))
    if analysis.largest == 1:
        return [
            "Each cluster has one unit, so all estimators agree and the data cannot tell whether "
            "units interfere. If they can, name the cluster that they share."
        ]
    if not analysis.has_outcome:
        return ["The outcome is 0 in every row, so the data cannot tell anything."]
    if not any(np.nanmax(fit.gain.intervals.se) > 0 for fit in fits.values()):
        return ["The outcome is the same in every row, so the data cannot tell anything."]
    if chosen is None and "additive" not in fits:
        return [why_unidentified(analysis, ADDITIVE)]
    if chosen is not None and not chosen.gain.identified.all():
        return [why_unidentified(analysis, chosen.estimator), _use_auto(chosen)]
    gains = [test for test in tests if test.of == "gain"]
    advice = [_interference(test) for test in gains if test.simpler == "naive"]
    if chosen is not None:
        advice.append(_use_auto(chosen))
    if differing := [r for r in gains if r.verdict == "differ" and r.simpler != "naive"]:
        test = differing[-1]
        advice.append(
            f"Treatments interact: at the fraction {test.fraction:.3g} the {test.simpler} curve is "
            f"off from {test.richer} by {test.gap:.2g}. Do not rely on the default estimator."
        )
    elif "additive" in fits:
        advice.append(
            "The tests found no interaction, but they are weak, so that is no ground to trust the "
            "default estimator, which assumes none."
        )
    costs = [r for r in tests if r.of == "cost" and r.verdict == "differ"]
    if any(test.verdict == "differ" for test in gains):  # the naive estimator is already out
        costs = [test for test in costs if test.simpler != "naive"]
    if costs and not (
        differing and NESTED.index(differing[-1].richer) >= NESTED.index(costs[-1].richer)
    ):
        test = costs[-1]
        advice.append(
            f"Costs interfere: at the fraction {test.fraction:.3g} the {test.simpler} budget is "
            f"too {'high' if test.gap > 0 else 'low'} by {abs(test.gap):.2g}. Set a budget by "
            f'estimator="auto", or at least by estimator="{test.richer}".'
        )
    return advice


def _interference(test: PairedTest) -> str:
    return {
        "differ": f"Units interfere: at the fraction {test.fraction:.3g} the naive curve is off "
        f"from the additive one by {test.gap:.2g}. Do not use the naive curve.",
        "agree": f"The naive and additive curves agree to within {test.most:.2g}. They can both be "
        "wrong, if treatments interact.",
        "cannot tell": "The data cannot tell whether units interfere: the naive curve could be off "
        f"by as much as {test.most:.2g}.",
    }[test.verdict]


def _use_auto(chosen: Fit) -> str:
    return f'Use estimator="auto", which here is {chosen.estimator.title}. {chosen.reason}'
