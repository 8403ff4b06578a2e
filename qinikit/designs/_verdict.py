"""Does the assignment look like the design? If not, which call would work?"""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from qinikit._errors import Caution
from qinikit._inputs.experiment import Experiment, Names
from qinikit._parts import summed
from qinikit.designs._arms import recognise_whole_arms
from qinikit.designs._assignment import Assignment
from qinikit.designs._checks import repeated_units, run_checks
from qinikit.designs._design import Coins, WholeClusters
from qinikit.designs._recognise import recognise
from qinikit.designs._tally import INDEPENDENCE, Check, Recognised, Tally, count
from qinikit.designs._thresholds import recognise_thresholds


@dataclass(frozen=True)
class Verdict:
    """The checks, and one message on those that failed."""

    checks: list[Check]
    declared: str
    names: Names
    recognised: Recognised | None = None  # its advice goes before any check's own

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

    def cautions(self, naive: bool = False) -> list[Caution]:
        failed, found = [check for check in self.checks if check.fails], self.recognised
        if naive:
            failed = [check for check in failed if not check.spares_naive] or failed
        design = found.design if found else None
        whole = isinstance(design, WholeClusters) and len(self.names.arms) == 2
        one_count = design is not None and design.fixed and len(design.shares) == 1
        evenly_spread = all(check.name == INDEPENDENCE and check.z < 0 for check in failed)
        if not failed or (naive and self.valid(naive) and (whole or one_count or evenly_spread)):
            return []
        seen = "; ".join(check.seen for check in failed[:2])
        if found:
            like = found.looks_like
            seen = f"it treats {like}" if whole else f"{seen}. It looks like {like}"
        advice = next((check.advice for check in failed if check.advice), self._fix(naive))
        call: dict[str, Any] = {}
        if found and found.advice:
            advice, call = found.advice, {} if one_count else {"design": design}
        cost = "That invalidates every estimator, so there is no interval."
        if self.valid(naive):
            cost = "The naive estimator still holds, if all units had the same chance."
        elif self.valid(True):
            cost = "That invalidates every estimator but the naive one."
        finding = (
            f"The assignment of {self.names.treatment!r} does not look like {self.declared}: "
            f"{seen}. {cost}"
        )
        plain = f"The treatment does not look as if it was assigned as declared: {seen}."
        return [Caution("design", finding, advice, plain=plain, call=call)]


def judge(assignment: Assignment, given: Any) -> Verdict:
    """`given` is the design as the user gave it."""
    experiment, designs, checks = assignment.experiment, assignment.designs, run_checks(assignment)
    names, failed = experiment.names, any(check.fails for check in checks)
    if assignment.exact and not designs:
        return Verdict(checks, repr(given), names)
    declared = "independent coins at the propensity used"
    if designs:
        declared = repr(designs[0]) if len(designs) == 1 else "its strata's designs"
    if isinstance(experiment, Experiment) and not designs and not names.unit:
        checks = (names.ranked_by == "score" and repeated_units(assignment)) or checks
    verdict = Verdict(checks, declared, names)
    return _with_advice(verdict, assignment, given) if failed else verdict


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
        advice += " Leave the propensity out."
    if one_coin and (given is not None or names.saturation):
        advice += f" Leave {'the saturation' if names.saturation else 'design='} out."
    if any(check.fails and check.advice for check in checks):
        advice = ""  # the check knows better
    return replace(verdict, recognised=replace(found, advice=advice))


@summed
def _propensities(assignment: Assignment) -> set[float]:
    return {float(np.min(assignment.propensity)), float(np.max(assignment.propensity))}
