"""Does the assignment look like the design? If not, what is it, and which call would work?"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np

from qinikit._errors import Caution
from qinikit._inputs import attrition, blanks, screening
from qinikit._inputs.experiment import Experiment, Names
from qinikit._partitions import summed
from qinikit.designs._arms import recognise_whole_arms
from qinikit.designs._assignment import Assignment
from qinikit.designs._checks import run_checks
from qinikit.designs._design import Coins, WholeClusters
from qinikit.designs._ramp import RAMP_ADVICE, ramp_cautions
from qinikit.designs._recognition import recognise
from qinikit.designs._repeats import COPIES, copied_rows, repeated_units
from qinikit.designs._sizes import SIZES, SIZES_RESPOND, SizeResponse, size_response
from qinikit.designs._tally import (
    COUNTS_BY_SIZE,
    INDEPENDENCE,
    SHARES_ARE_MET,
    TREATED_SHARE,
    Check,
    CountTable,
    Recognised,
    count,
)
from qinikit.designs._thresholds import recognise_thresholds

_SAME_CHANCE = "only if each unit had the chance that was used, in every period and kind of cluster"
#: The kinds of warning on reading whose fault also makes an honest draw fail the checks.
_UPSET_THE_CHECKS = (
    blanks.MERGED_CELLS,
    blanks.BLANK_ARM,
    blanks.UNDEFINED_RATIO,
    blanks.BLANK_FOR_NONE,
    screening.LOOKALIKE_LABELS,
    screening.PLACEHOLDER_ID,
    screening.COUNTS_AS_WEIGHTS,
    attrition.UNEQUAL_LOSS,
)


@dataclass(frozen=True)
class DesignVerdict:
    """The checks, and one message on those that failed."""

    checks: list[Check]
    declared: str
    names: Names
    recognised: Recognised | None = None  # its advice goes before any check's own
    suspicions: tuple[Caution, ...] = ()  # what may be wrong, though no check failed
    declared_whole: bool = False  # whether the declared design treats whole clusters
    size: SizeResponse | None = None  # where the number of rows seems to follow the treatment
    misread: Caution | None = None  # a fault in the input that would explain the failed checks

    def sparing_sizes(self) -> "DesignVerdict":
        """For an estimate that holds although the sizes respond."""
        assert self.size is not None
        checks = [check for check in self.checks if check.name != SIZES]
        suspicions = [
            suspicion
            for suspicion in self.suspicions
            if suspicion != self.size.caution(spared=False)
        ]
        return replace(
            self, checks=checks, suspicions=(*suspicions, self.size.caution(spared=True))
        )

    def valid(self, naive: bool = False) -> bool:
        return all(not check.fails or (naive and check.spares_naive) for check in self.checks)

    def _fix(self, naive: bool) -> str:
        """The advice to give where no design fits."""
        names = self.names
        given = {"strata=": names.strata, "saturation=": names.saturation, "design=": None}
        ways = ["propensity=", *(way for way, name in given.items() if not name)]
        fix = f"Find out how it was drawn, and pass that as {', '.join(ways[:-1])} or {ways[-1]}."
        if names.saturation:
            fix = f"Check the saturation {names.saturation!r}; it may be mislabelled. {fix}"
        if self.valid(True) and not naive:
            return (
                f"{fix} Failing that, {names.naive_call} holds if units do not affect each other, "
                f"and {_SAME_CHANCE}."
            )
        return fix

    @property
    def unlike(self) -> str:
        if self.checks[0].name == COPIES:
            return "The data have repeated rows"
        if self.checks[0].name == SIZES:
            return SIZES_RESPOND
        return f"The assignment of {self.names.treatment!r} does not look like {self.declared}"

    def _failed(self, naive: bool) -> list[Check]:
        failed = [check for check in self.checks if check.fails]
        return (naive and [check for check in failed if not check.spares_naive]) or failed

    def explained(self, naive: bool, offer_naive: bool = True) -> tuple[str, str, dict[str, Any]]:
        """What was seen, what to do about it, and the arguments of that call."""
        failed, recognised = self._failed(naive), self.recognised
        seen = "; ".join(check.seen for check in failed[:2])
        if recognised and not (self._whole and self.declared_whole):
            like = recognised.looks_like
            seen = f"it treats {like}" if self._whole else f"{seen}. It looks like {like}"
        if self.misread:
            return "; ".join(check.seen for check in failed[:2]), self._mend_first, {}
        first = self._shared_draws()
        if recognised and recognised.advice:
            is_all = recognised.fits_as_it_is and not self._one_count
            return seen, first + recognised.advice, {"design": recognised.design} if is_all else {}
        otherwise = first + self._fix(naive or not offer_naive)
        return seen, next((check.advice for check in failed if check.advice), otherwise), {}

    @property
    def _mend_first(self) -> str:
        return f"The likely cause is in the input. {self.misread}"

    def _shared_draws(self) -> str:
        """If several clusters shared one draw, the treated share varies more than expected."""
        off = any(check.fails and check.name == TREATED_SHARE for check in self.checks)
        design = self.recognised and self.recognised.design
        if not off or self.names.unit or not isinstance(design, Coins | WholeClusters | None):
            return ""
        return (
            "First check that no arm lost rows, and that the cluster is not smaller than what was "
            "randomised. If each visitor got one coin, make the visitor the cluster, with "
            "design=qinikit.designs.WholeClusters(...); if each item did, pass unit=. Otherwise "
            "the chance was declared wrongly. "
        )

    @property
    def _whole(self) -> bool:
        design = self.recognised and self.recognised.design
        return isinstance(design, WholeClusters) and len(self.names.arms) == 2

    @property
    def _one_count(self) -> bool:
        recognised = self.recognised
        return (
            recognised is not None
            and recognised.design.fixed
            and len(recognised.design.chances) == 1
        )

    def cautions(self, naive: bool = False) -> list[Caution]:
        failed = self._failed(naive)
        evenly_spread = all(check.name == INDEPENDENCE and check.z < 0 for check in failed)
        all_whole = self.recognised and self.recognised.fits_as_it_is and self._whole
        harmless = all_whole or self._one_count or evenly_spread
        if not failed or (naive and self.valid(naive) and harmless):
            return list(self.suspicions)
        if self.size and self.checks[0].name == SIZES:
            cost = "This result could miss what comes through that number, so there is no interval."
            finding = self.size.finding
            advice = self._mend_first if self.misread else self.size.check.advice
            how: dict[str, Any] = {"about": SIZES, "plain": finding, "call": self.size.call}
            return [Caution("design", f"{finding} {cost}", advice, **how), *self.suspicions]
        seen, advice, call = self.explained(naive)
        cost = "That invalidates every estimator, so there is no interval."
        if self.valid(naive):
            cost = f"The naive estimate and its interval hold {_SAME_CHANCE}."
        elif self.valid(True):
            cost = "That invalidates this estimator, so there is no interval."
        plain = f"The treatment does not look as if it was assigned as declared: {seen}."
        if failed[0].name == COPIES:
            plain = f"{self.unlike}: {seen}."
        return [Caution("design", f"{self.unlike}: {seen}. {cost}", advice, plain=plain, call=call)]


@dataclass(frozen=True)
class _Evidence:
    """What the causes are told apart by. Each part is worked out only if some cause asks for it."""

    assignment: Assignment
    given: Any  # the design as the user gave it

    @cached_property
    def size(self) -> SizeResponse | None:
        return size_response(self.assignment)

    @cached_property
    def checks(self) -> list[Check]:
        checks = run_checks(self.assignment, self.size is not None)
        if self.size and self.size.coins_fit and not self.assignment.designs:
            # The test of independence takes the sizes as given, and this one did not.
            return [check for check in checks if check.name != INDEPENDENCE]
        return checks

    @property
    def failed(self) -> bool:
        return any(check.fails for check in self.checks)

    @property
    def has_rows(self) -> bool:
        """Whether single rows can be compared: they are in memory, and none is known to repeat."""
        experiment = self.assignment.experiment
        return isinstance(experiment, Experiment) and not experiment.names.unit

    @property
    def tests_itself(self) -> bool:
        """Whether the design gives whole policies or arms, and so has checks of its own."""
        return self.assignment.assigns_whole_policies and not self.assignment.designs

    @property
    def declared(self) -> str:
        if designs := self.assignment.designs:
            return repr(designs[0]) if len(designs) == 1 else "its strata's designs"
        return repr(self.given) if self.tests_itself else "independent coins at the propensity used"


def _returning_units(verdict: DesignVerdict, evidence: _Evidence) -> DesignVerdict:
    if not evidence.has_rows or evidence.assignment.designs or evidence.tests_itself:
        return verdict
    return replace(verdict, checks=repeated_units(evidence.assignment) or verdict.checks)


def _another_design(verdict: DesignVerdict, evidence: _Evidence) -> DesignVerdict:
    if evidence.tests_itself or not evidence.failed:
        return verdict
    return _with_advice(verdict, evidence.assignment, evidence.given)


def _ramp_up(verdict: DesignVerdict, evidence: _Evidence) -> DesignVerdict:
    if not evidence.has_rows or evidence.tests_itself or verdict._whole:
        return verdict
    ramp = ramp_cautions(evidence.assignment)
    if not ramp or verdict.valid():
        return replace(verdict, suspicions=tuple(ramp))
    if any(check.fails and check.advice for check in verdict.checks):
        return verdict
    seen = Check("one design throughout", 99, ramp[0].about, advice=RAMP_ADVICE)
    return replace(verdict, checks=[seen, *verdict.checks])


def _responding_sizes(verdict: DesignVerdict, evidence: _Evidence) -> DesignVerdict:
    size, assignment = evidence.size, evidence.assignment
    if size is None or _fixed_counts_mimic_a_response(verdict, assignment):
        return verdict
    failed = [check.name for check in verdict.checks if check.fails]
    if not size.check.fails:
        suspicions = (*verdict.suspicions, size.caution(spared=False))
        return verdict if failed else replace(verdict, suspicions=suspicions, size=size)
    # The checks of a design's counts take the sizes as given, so a response makes them fail too.
    explains = size.spares == "none" and assignment.designs and not verdict._whole
    if failed and (not explains or SHARES_ARE_MET in failed):
        return replace(verdict, checks=[*verdict.checks, replace(size.check, advice="")])
    passed = [check for check in verdict.checks if not check.fails]
    return replace(verdict, checks=[size.check, *passed], recognised=None, size=size)


def _fixed_counts_mimic_a_response(verdict: DesignVerdict, assignment: Assignment) -> bool:
    """A fixed number is a smaller share of a larger cluster. So where fixed counts were drawn and
    not declared, or declared and not drawn, the treated share seems to go with the size.
    """
    drawn, declared = verdict.recognised and verdict.recognised.design, assignment.designs
    if drawn and drawn.fixed and not any(type(drawn) is type(design) for design in declared):
        return True
    # A column of the shares that came out reads as a design of fixed counts.
    return any(design.fixed for design in declared) and any(
        verdict.names.saturation or not (check.spares_naive or check.name == COUNTS_BY_SIZE)
        for check in verdict.checks
        if check.fails
    )


def _misread_input(verdict: DesignVerdict, evidence: _Evidence) -> DesignVerdict:
    drawn = verdict.recognised and verdict.recognised.design
    if drawn and not (isinstance(drawn, Coins) or evidence.assignment.designs):
        return verdict  # the clusters drew something that was not declared, whatever else is wrong
    causes = (caution for caution in verdict.names.cautions if caution.kind in _UPSET_THE_CHECKS)
    return verdict if verdict.valid() else replace(verdict, misread=next(causes, None))


def _copied_rows(verdict: DesignVerdict, evidence: _Evidence) -> DesignVerdict:
    if evidence.has_rows and (copies := copied_rows(evidence.assignment, evidence.failed)):
        return DesignVerdict(copies, verdict.declared, verdict.names)
    return verdict


#: Why the checks may fail, from the draw itself to the rows that record it. A fault in the rows
#: makes the draw look wrong too, so a later cause that fits has the last word.
_CAUSES: tuple[Callable[[DesignVerdict, _Evidence], DesignVerdict], ...] = (
    _returning_units,
    _another_design,
    _ramp_up,
    _responding_sizes,
    _misread_input,
    _copied_rows,
)


def judge(assignment: Assignment, given: Any) -> DesignVerdict:
    """Every call's list of checks. `given` is the design as the user gave it."""
    evidence, names = _Evidence(assignment, given), assignment.experiment.names
    whole = assignment.whole_clusters and not evidence.tests_itself
    verdict = DesignVerdict(evidence.checks, evidence.declared, names, declared_whole=whole)
    for cause in _CAUSES:
        verdict = cause(verdict, evidence)
    return verdict


def _with_advice(verdict: DesignVerdict, assignment: Assignment, given: Any) -> DesignVerdict:
    """The verdict, with advice that names any design which the treatments do look like."""
    experiment, names, checks = assignment.experiment, verdict.names, verdict.checks
    in_memory = isinstance(experiment, Experiment)  # these two need all the rows in one place
    if in_memory and (
        recognised := recognise_thresholds(experiment) or recognise_whole_arms(experiment)
    ):
        if assignment.chances is None and not assignment.designs:
            recognised = replace(
                recognised, advice=f"{recognised.advice} Leave the propensity out."
            )
        seen = Check("the design", 99, "no draw for each unit gives these treatments")
        return replace(verdict, checks=[*checks, seen], recognised=recognised)
    unexplained = any(check.fails and not check.advice for check in checks)
    if not unexplained or assignment.several_arms or names.unit:
        return verdict
    recognised = recognise(CountTable.of(count(experiment, ())), names)
    one_coin = recognised is not None and isinstance(recognised.design, Coins)
    varies = assignment.estimated or len(_propensities(assignment)) > 1
    if one_coin and not assignment.designs and varies:
        return verdict  # one coin is what just failed, or pooled counts cannot show it
    if recognised is None:
        return verdict
    advice = recognised.advice
    if names.saturation:
        advice = f"Check the saturation {names.saturation!r}; it may be mislabelled. {advice}"
    elif len(recognised.design.chances) > 1 and not assignment.estimated and given is None:
        advice = f"{advice.removesuffix('.')}, and leave the propensity out."
    if one_coin and (given is not None or names.saturation):
        advice += f" Leave {'the saturation' if names.saturation else 'design='} out."
    # The checks of balance took each row to have a coin of its own.
    undeclared = isinstance(recognised.design, WholeClusters) and not verdict.declared_whole
    if not undeclared and any(check.fails and check.advice for check in checks):
        advice = ""  # that check's advice is more specific
    return replace(verdict, recognised=replace(recognised, advice=advice))


@summed
def _propensities(assignment: Assignment) -> set[float]:
    return {float(np.min(assignment.propensity)), float(np.max(assignment.propensity))}
