"""Evidence on which estimator an experiment can support, and the advice that follows from it."""

from dataclasses import dataclass
from itertools import pairwise

from qinikit._analysis.analysis import Analysis
from qinikit._analysis.fit import Fit
from qinikit._errors import QiniError
from qinikit._progress import progress
from qinikit._uncertainty.paired import area_difference
from qinikit._uncertainty.spread import Estimate
from qinikit.estimators._registry import look_up

LADDER = ("naive", "additive", "beta=2", "beta=3")
#: Two estimators agree only if the data rule out a gap of this share of the area.
TOLERANCE = 0.25


@dataclass(frozen=True)
class Rung:
    """A paired test of one estimator against the next more cautious one."""

    of: str  # "gain" or "cost"
    simpler: str
    richer: str
    gap: Estimate  # in area, simpler minus richer
    verdict: str  # "differ", "agree" or "cannot tell"


def fit_candidates(analysis: Analysis) -> tuple[dict[str, Fit], list[str]]:
    """Every estimator that can be run, and why the others cannot."""
    largest = int(analysis.experiment.sizes.max())
    names = [*LADDER[: largest + 1], "fractional", "ipw"] if largest > 1 else ["naive"]
    fits, refusals = {}, []
    for name in progress(names, len(names), "Running the estimators"):
        try:
            fits[name] = analysis.fit(look_up(name))
        except QiniError as error:
            if name in LADDER[:2]:
                raise
            refusals.append(f"The {name} estimator cannot be used. {error}")
    return fits, refusals


def climb(fits: dict[str, Fit], of: str) -> list[Rung]:
    """The paired tests of the gain, or of the cost (none if it is uniform)."""
    rungs = []
    tracks = {name: getattr(fits[name], of) for name in LADDER if name in fits}
    for simpler, richer in pairwise(name for name, track in tracks.items() if track):
        gap = area_difference(tracks[simpler], tracks[richer])
        if gap.lower > 0 or gap.upper < 0:
            verdict = "differ"
        elif max(-gap.lower, gap.upper) < TOLERANCE * abs(tracks[simpler].area.estimate):
            verdict = "agree"
        else:
            verdict = "cannot tell"
        rungs.append(Rung(of, simpler, richer, gap, verdict))
    return rungs


def advise(
    analysis: Analysis, fits: dict[str, Fit], rungs: list[Rung], cost_rungs: list[Rung]
) -> list[str]:
    if not rungs:
        return [
            "Each cluster has one unit, so all estimators agree and the data cannot tell whether "
            "units interfere. If they can, name the cluster that they share."
        ]
    if not analysis.experiment.outcome.any():
        return ["The outcome is 0 in every row, so the data cannot tell anything."]
    if any(check.fails for check in analysis.checks):
        return [
            "Settle the warning about the assignment first. Until then the data cannot tell "
            "interference from a fault in the design, and the paired tests mean little."
        ]
    first = rungs[0]
    size = f"{first.gap.lower:.3g} to {first.gap.upper:.3g}"
    advice = [
        {
            "differ": f"Units interfere: the naive area is off from the additive one by {size}. "
            "Do not use the naive curve.",
            "agree": "The naive and additive curves agree, so interference matters little here.",
            "cannot tell": "The data cannot tell whether units interfere: the naive area could be "
            f"off by anything from {size}. Decide from what you know of the setting.",
        }[first.verdict]
    ]
    if "ipw" in fits and not fits["ipw"].gain.spread.doubtful:
        ratio = fits["ipw"].gain.area.se / max(fits["additive"].gain.area.se, 1e-300)
        advice.append(
            f'Enough clusters match for estimator="ipw", which is unbiased under any interference. '
            f"Its error is {ratio:.1f} times the additive one."
        )
    else:
        advice.append("Too few clusters match a policy for cluster IPW or fractional IPW.")
    step = max(1, _needed(rungs))
    pick = LADDER[step]
    if pick == "additive":
        advice.append('For the gain, no test of a higher β speaks against estimator="additive".')
    else:
        advice.append(
            f'Treatments interact, which biases additive: use estimator="beta" with {pick}'
            + (", or higher." if pick == LADDER[-1] else ".")
        )
    if step < len(rungs) and rungs[step].verdict == "cannot tell":
        advice.append(
            f"The data cannot tell whether {rungs[step].richer} would change that curve; bias may "
            "remain."
        )
    if fits[pick].gain.spread.doubtful:
        advice.append("Even that estimator rests on few clusters. Only more clusters will help.")
    if _needed(cost_rungs) > _needed(rungs):
        advice.append(_cost_advice(cost_rungs[_needed(cost_rungs) - 1]))
    return advice


def _needed(rungs: list[Rung]) -> int:
    """The place on the ladder of the last estimator that differs from the one before it."""
    return max((i for i, rung in enumerate(rungs, 1) if rung.verdict == "differ"), default=0)


def _cost_advice(rung: Rung) -> str:
    least, most = sorted(abs(end) for end in (rung.gap.lower, rung.gap.upper))
    return (
        f"The cost needs more care than the gain: averaged along the curve, the {rung.simpler} "
        f"budget is too {'high' if rung.gap.estimate > 0 else 'low'} by {least:.3g} to {most:.3g}. "
        f'To set a budget, use estimator="{rung.richer}".'
    )
