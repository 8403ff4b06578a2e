"""Does the assignment look like the design? If not, which call would work?"""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from qinikit._errors import Caution
from qinikit._inputs.experiment import Experiment, Names
from qinikit._parts import summed
from qinikit.designs._arms import recognise_whole_arms
from qinikit.designs._assignment import Assignment
from qinikit.designs._checks import run_checks
from qinikit.designs._design import Coins, WholeClusters
from qinikit.designs._ramp import RAMP_ADVICE, ramp_cautions
from qinikit.designs._recognise import recognise
from qinikit.designs._repeats import COPIES, copied_rows, repeated_units
from qinikit.designs._tally import INDEPENDENCE, Check, Recognised, Tally, count
from qinikit.designs._thresholds import recognise_thresholds


@dataclass(frozen=True)
class Verdict:
    """The checks, and one message on those that failed."""

    checks: list[Check]
    declared: str
    names: Names
    recognised: Recognised | None = None  # its advice goes before any check's own
    doubts: tuple[Caution, ...] = ()  # what may be wrong, though no check failed
    declared_whole: bool = False  # whether the declared design treats whole clusters

    def valid(self, naive: bool = False) -> bool:
        return all(not check.fails or (naive and check.spares_naive) for check in self.checks)

    def _fix(self, naive: bool) -> str:
        """Where no design fits."""
        names = self.names
        given = {"strata=": names.strata, "saturation=": names.saturation, "design=": None}
        ways = ["propensity=", *(way for way, name in given.items() if not name)]
        fix = f"Find out how it was drawn, and pass that as {', '.join(ways[:-1])} or {ways[-1]}."
        if names.saturation:
            fix = f"Check the saturation {names.saturation!r}; it may be mislabelled. {fix}"
        if self.valid(True) and not naive:
            return f"If units do not affect each other, {names.naive_call} still holds. {fix}"
        return fix

    @property
    def unlike(self) -> str:
        if self.checks[0].name == COPIES:
            return "The data have repeated rows"
        return f"The assignment of {self.names.treatment!r} does not look like {self.declared}"

    def _failed(self, naive: bool) -> list[Check]:
        failed = [check for check in self.checks if check.fails]
        return (naive and [check for check in failed if not check.spares_naive]) or failed

    def explained(self, naive: bool, offer_naive: bool = True) -> tuple[str, str, dict[str, Any]]:
        """What was seen, what to do about it, and the arguments of that call."""
        failed, found = self._failed(naive), self.recognised
        seen = "; ".join(check.seen for check in failed[:2])
        if found and not (self._whole and self.declared_whole):
            like = found.looks_like
            seen = f"it treats {like}" if self._whole else f"{seen}. It looks like {like}"
        if found and found.advice:
            return seen, found.advice, {} if self._one_count else {"design": found.design}
        otherwise = self._fix(naive or not offer_naive)
        return seen, next((check.advice for check in failed if check.advice), otherwise), {}

    @property
    def _whole(self) -> bool:
        design = self.recognised and self.recognised.design
        return isinstance(design, WholeClusters) and len(self.names.arms) == 2

    @property
    def _one_count(self) -> bool:
        found = self.recognised
        return found is not None and found.design.fixed and len(found.design.shares) == 1

    def cautions(self, naive: bool = False) -> list[Caution]:
        failed = self._failed(naive)
        evenly_spread = all(check.name == INDEPENDENCE and check.z < 0 for check in failed)
        harmless = self._whole or self._one_count or evenly_spread
        if not failed or (naive and self.valid(naive) and harmless):
            return list(self.doubts)
        seen, advice, call = self.explained(naive)
        cost = "That invalidates every estimator, so there is no interval."
        if self.valid(naive):
            cost = "The naive estimator still holds, if all units had the same chance."
        elif self.valid(True):
            cost = "That invalidates every estimator but the naive one."
        plain = f"The treatment does not look as if it was assigned as declared: {seen}."
        if failed[0].name == COPIES:
            plain = f"{self.unlike}: {seen}."
        return [Caution("design", f"{self.unlike}: {seen}. {cost}", advice, plain=plain, call=call)]


def judge(assignment: Assignment, given: Any) -> Verdict:
    """Every call's list of checks. `given` is the design as the user gave it."""
    experiment, designs, checks = assignment.experiment, assignment.designs, run_checks(assignment)
    names, failed = experiment.names, any(check.fails for check in checks)
    in_memory = isinstance(experiment, Experiment)
    declared = repr(given) if assignment.exact else "independent coins at the propensity used"
    if designs:
        declared = repr(designs[0]) if len(designs) == 1 else "its strata's designs"
    if in_memory and not names.unit and (copies := copied_rows(assignment, thorough=failed)):
        return Verdict(copies, declared, names)  # all else that failed follows from this
    if assignment.exact and not designs:
        return Verdict(checks, declared, names)
    if in_memory and not designs and not names.unit:
        checks = repeated_units(assignment) or checks
    verdict = Verdict(checks, declared, names, declared_whole=assignment.whole_clusters)
    if failed:
        verdict = _with_advice(verdict, assignment, given)
    ramp = ramp_cautions(assignment) if in_memory and not verdict._whole else []
    if not ramp or verdict.valid():
        return replace(verdict, doubts=tuple(ramp))
    if any(check.fails and check.advice for check in verdict.checks):
        return verdict
    seen = Check("one design throughout", 99, ramp[0].about, advice=RAMP_ADVICE)
    return replace(verdict, checks=[seen, *verdict.checks])


def _with_advice(verdict: Verdict, assignment: Assignment, given: Any) -> Verdict:
    """The same, with any design that the treatments do look like."""
    experiment, names, checks = assignment.experiment, verdict.names, verdict.checks
    in_memory = isinstance(experiment, Experiment)  # these two need all the rows in one place
    if in_memory and (
        found := recognise_thresholds(experiment) or recognise_whole_arms(experiment)
    ):
        if assignment.chances is None and not assignment.designs:
            found = replace(found, advice=f"{found.advice} Leave the propensity out.")
        seen = Check("the design", 99, "no draw for each unit gives these treatments")
        return replace(verdict, checks=[*checks, seen], recognised=found)
    unexplained = any(check.fails and not check.advice for check in checks)
    if not unexplained or assignment.several_arms or names.unit:
        return verdict
    found = recognise(Tally.of(count(experiment, ())), names)
    one_coin = found is not None and isinstance(found.design, Coins)
    varies = assignment.estimated or len(_propensities(assignment)) > 1
    if one_coin and not assignment.designs and varies:
        return verdict  # one coin is what just failed, or pooled counts cannot show it
    if found is None:
        return verdict
    advice = found.advice
    if names.saturation:
        advice = f"Check the saturation {names.saturation!r}; it may be mislabelled. {advice}"
    elif len(found.design.shares) > 1 and not assignment.estimated and given is None:
        advice = f"{advice.removesuffix('.')}, and leave the propensity out."
    if one_coin and (given is not None or names.saturation):
        advice += f" Leave {'the saturation' if names.saturation else 'design='} out."
    if any(check.fails and check.advice for check in checks):
        advice = ""  # the check knows better
    return replace(verdict, recognised=replace(found, advice=advice))


@summed
def _propensities(assignment: Assignment) -> set[float]:
    return {float(np.min(assignment.propensity)), float(np.max(assignment.propensity))}
