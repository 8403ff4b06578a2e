"""Strength on which estimator an experiment can support.

Every fit here is centred, so that no verdict depends on the outcome's level.
"""

from dataclasses import dataclass
from enum import Enum, auto
from itertools import pairwise

import numpy as np

from qinikit._core.analysis import CheckedExperiment
from qinikit._core.cautions import why_unidentified
from qinikit._core.curve import Band, pointwise_difference
from qinikit._core.estimate import estimate
from qinikit._core.fit import Fit
from qinikit._core.intervals import Estimate
from qinikit._errors import QiniError, Unidentified
from qinikit._progress import progress
from qinikit.estimators._additive import ADDITIVE
from qinikit.estimators._registry import look_up

NESTED = ("naive", "additive", "beta=2", "beta=3")
#: Two estimators agree only if the data rule out, everywhere, a gap of this share of the top gain.
TOLERANCE = 0.25
#: Up to three pairs are tested, so a larger p-value than this is only a hint.
FIRM = 0.01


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


def fit_candidates(analysis: CheckedExperiment) -> tuple[dict[str, Fit], Fit | None, list[str]]:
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
        band, mean = Band.of(gap, fits[simpler].analysis.request.seed), gap.intervals.mean
        half_width, p_value = band.margins.max(axis=0), band.p_value()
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


class Strength(Enum):
    """Against an estimator's assumption."""

    FIRM = auto()
    HINT = auto()
    NONE = auto()


@dataclass(frozen=True)
class Hypothesis:
    """The one verdict on a question, from the paired tests and the table of assumptions."""

    evidence: Strength
    test: PairedTest | None  # the one to quote


def _question(tests: list[PairedTest], contradicted: bool) -> Hypothesis:
    differing = [test for test in tests if test.verdict == "differ"]
    firm = [test for test in differing if test.p_value < FIRM]
    if firm or contradicted:
        return Hypothesis(Strength.FIRM, (firm or differing)[-1] if differing else None)
    if differing:
        return Hypothesis(Strength.HINT, differing[-1])
    return Hypothesis(Strength.NONE, tests[0] if tests else None)


def questions(tests: list[PairedTest], contradicted: set[str]) -> tuple[Hypothesis, Hypothesis]:
    """Do units interfere, and do treatments interact? If they interact, units also interfere."""
    gains = [test for test in tests if test.of == "gain"]
    interact = _question([t for t in gains if t.simpler != "naive"], "additive" in contradicted)
    implied = "naive" in contradicted or interact.evidence is Strength.FIRM
    return _question([t for t in gains if t.simpler == "naive"], implied), interact


def interfering_cost(
    tests: list[PairedTest], gains: tuple[Hypothesis, Hypothesis]
) -> PairedTest | None:
    """A test of the cost that rules out an estimator which the gain had left standing."""
    interfere, interact = gains
    costs = [test for test in tests if test.of == "cost" and test.verdict == "differ"]
    if interfere.evidence is Strength.FIRM:
        costs = [test for test in costs if test.simpler != "naive"]
    if interact.evidence is Strength.FIRM:
        settled = NESTED.index(interact.test.richer if interact.test else "beta=2")
        costs = [test for test in costs if NESTED.index(test.richer) > settled]
    return costs[-1] if costs else None
