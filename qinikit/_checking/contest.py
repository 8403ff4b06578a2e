"""Which of several curves leads: the best score, or the estimator to trust."""

import math
from collections.abc import Mapping
from dataclasses import dataclass
from enum import Enum, auto
from typing import Any

from qinikit._estimating.cautions import why_unidentified
from qinikit._estimating.fit import Fit
from qinikit._uncertainty.paired import area_difference


class Lead(Enum):
    CLEAR = auto()
    UNCLEAR = auto()
    SAME = auto()  # the two curves are equal
    NOT_IDENTIFIED = auto()


@dataclass(frozen=True)
class Contest:
    """How the score with the largest area stands against the others."""

    lead: Lead
    best: str
    rival: str  # the one that it could not be told from, or else the runner-up
    scores: int
    limits: str = ""  # what the design cannot show


def contest(fits: Mapping[str, Fit]) -> Contest:
    """`fits` has the largest area first."""
    (best, fit), *others = fits.items()
    # The leader was picked from among all pairs, so the test allows for their number.
    alarm = (1 - fit.analysis.request.level) / math.comb(len(fits), 2)
    for name, rival in others:
        gap = area_difference(fit.gain, rival.gain).estimate()
        if math.isnan(gap.estimate):
            limits = why_unidentified(fit.analysis, fit.estimator)
            return Contest(Lead.NOT_IDENTIFIED, best, name, len(fits), limits)
        if max(gap.se, abs(gap.estimate)) <= 1e-9 * fit.gain.area.se:
            return Contest(Lead.SAME, best, name, len(fits))
        if not gap.p_value < alarm:
            return Contest(Lead.UNCLEAR, best, name, len(fits))
    return Contest(Lead.CLEAR, best, others[0][0], len(fits))


def most_trusted(fits: Mapping[str, Fit]) -> str:
    """The estimator that assumes least, of those that the data support."""

    def trust(name: str) -> tuple[Any, ...]:
        fit = fits[name]
        supported = fit.gain.identified.all() and not fit.gain.intervals.mostly_too_few
        smooth = fit.estimator.ridge is not None and not fit.estimator.by_unit
        return fit.valid, bool(fit.reason), supported, smooth, fit.estimator.order

    return max(fits, key=trust)
