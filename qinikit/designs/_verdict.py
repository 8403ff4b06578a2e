"""Does the assignment look like the design? If not, what is it, and which call would work?"""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from qinikit._arrays import Floats
from qinikit._errors import Caution
from qinikit._inputs.experiment import Experiment, Names
from qinikit._partitions import summed
from qinikit.designs._arms import recognise_whole_arms
from qinikit.designs._assignment import Assignment
from qinikit.designs._checks import run_checks
from qinikit.designs._counts import Counts
from qinikit.designs._design import Coins, Design, Holdout, Saturation, WholeClusters
from qinikit.designs._ramp import RAMP_ADVICE, ramp_cautions
from qinikit.designs._repeats import COPIES, copied_rows, repeated_units
from qinikit.designs._sizes import SIZES, SIZES_RESPOND, SizeResponse, size_response
from qinikit.designs._tally import (
    COUNTS_BY_SIZE,
    INDEPENDENCE,
    SHARES_ARE_MET,
    TREATED_SHARE,
    UNKNOWN,
    Check,
    CountTable,
    Recognised,
    check_counts,
    count,
    impossible,
)
from qinikit.designs._thresholds import recognise_thresholds

#: Stricter than for a declared design, as shares that were fitted to the counts flatter them.
_LOOSEST = 0.3
_MOST_SHARES, _MOST_COUNTS = 5, 11
_SAME_CHANCE = "only if each unit had the chance that was used, in every period and kind of cluster"


def recognise(tally: CountTable, names: Names) -> Recognised | None:
    """The simplest design that could have given these counts."""
    tally = replace(tally, stratum=0 * tally.stratum, share=np.full(len(tally.k), UNKNOWN))
    design = next((design for design in _candidates(tally) if _fits(tally, design)), None)
    if design is None:
        return None
    call = f"design=qinikit.designs.{design!r}"
    if isinstance(design, Coins):
        p = f"{design.shares[0]:g}"
        looks_like, advice = (
            f"a coin of {p} for each unit",
            f"If each unit had that coin, pass propensity={p}.",
        )
    elif isinstance(design, WholeClusters):
        clusters = f"{tally.n.sum():,.0f} clusters of {names.cluster!r}"
        looks_like = f"whole clusters: all {clusters} are all treated or all untreated"
        advice = f"Pass {call}, which gives the gain of treating all."
    elif isinstance(design, Counts) and len(design.chances) > 1:
        looks_like = (
            f"a count of {design._counts[0]} to {design._max_treated} that each cluster drew"
        )
        advice = (
            f"If the clusters drew their counts at random, pass {call}, and "
            f"slots={design._max_treated} for a curve of the top few of each."
        )
    elif len(design.chances) == 1:
        which = f"about {design.shares[0]:.0%}" if design.shares else design._max_treated
        looks_like = f"a fixed number in each cluster, {which} of its units"
        advice = (
            f"One fixed share cannot show how units affect each other. Use {names.naive_call}, "
            "which assumes that they do not. To test that, let each cluster draw its share."
        )
    else:
        looks_like = f"{len(design.shares)} treated shares that differ by cluster"
        if isinstance(design, Holdout):
            looks_like = "a holdout of wholly untreated clusters"
        advice = (
            "If the chance depended on the period, as in a ramp-up, or on the kind of cluster, "
            f"pass {'finer strata' if names.strata else 'strata='} or a propensity column. Only if "
            f"the clusters drew their shares at random, pass {call} or, better, the column of "
            "shares as saturation=."
        )
    return Recognised(design, looks_like, advice)


def _fits(tally: CountTable, design: Design) -> bool:
    """Whether a design fits the counts with room to spare, so that no near miss is offered."""
    if impossible(tally, [design]).any():
        return False
    return all(check.p_value >= 0.002 for check in check_counts(tally, [design], True, _LOOSEST))


def _candidates(tally: CountTable) -> Iterator[Design]:
    """Designs that might fit, from the simplest up, each first with round numbers."""
    steps = (0.05, 0.01, 0.001, 0.0001)

    def rounded(value: float) -> list[float]:
        found = (round(round(value / step) * step, 6) for step in steps)
        return [x for x in dict.fromkeys(found) if 0 < x < 1]

    p = tally.treated_share
    # A round number must not pass where the observed share itself fails.
    if 0 < p < 1 and _fits(tally, Coins(p)):
        yield from map(Coins, rounded(p))
    if ((tally.k == 0) | (tally.k == tally.size)).all():
        yield from map(WholeClusters, rounded(tally.n @ (tally.k > 0) / tally.n.sum()))
        return
    if tally.looseness(np.full(len(tally.k), p))[0] < 0.8:
        yield from (Saturation([share], fixed=True) for share in rounded(p))
    (_, coin), (held, _) = _mixture(tally, np.array([0, p]), False)
    yield from (Holdout(h, x) for h in rounded(held) for x in rounded(coin))
    yield Saturation([0, 0.25, 0.5, 0.75, 1])
    yield from _counts(tally)
    observed = np.repeat(tally.k / tally.size, np.ceil(500 * tally.n / tally.n.sum()).astype(int))
    for n_shares in range(2, _MOST_SHARES + 1):
        start = np.quantile(observed, (np.arange(n_shares) + 0.5) / n_shares)
        start = 0.8 * start + 0.2 * (np.arange(n_shares) + 0.5) / n_shares
        for fixed in (True, False):
            shares, chances = _mixture(tally, start, fixed)
            for step in steps[:3]:
                near = [round(round(share / step) * step, 6) for share in shares]
                if len(set(near)) == n_shares and chances.min() > 0.002:
                    yield Saturation(near, fixed)
                    yield Saturation(dict(zip(near, chances.round(3), strict=True)), fixed)


def _counts(tally: CountTable) -> Iterator[Design]:
    """Counts that stop short of the larger clusters' sizes, and do not grow with them."""
    roomy = tally.where(tally.size > tally.k.max())
    counts, index = np.unique(roomy.k, return_inverse=True)
    if not (0 < len(counts) <= _MOST_COUNTS and counts[-1]):
        return
    chances, one_size = np.bincount(index, roomy.n) / roomy.n.sum(), not np.ptp(tally.size)
    # In clusters of one size a count is a share, and any counts fit: only 0, 1, 2, … is telling.
    if not one_size or len(counts) == counts[-1] + 1:
        yield Counts(counts.tolist())
    if not one_size and chances.min() > 0.02:
        for digits in (2, 3):
            if abs(chances.round(digits).sum() - 1) < 0.0101:
                yield Counts(dict(zip(counts.tolist(), chances.round(digits), strict=True)))


def _mixture(tally: CountTable, shares: Floats, fixed: bool) -> tuple[Floats, Floats]:
    """Shares and their chances, by EM; for fixed counts each cluster goes to the nearest."""
    k, size = tally.k[:, None], tally.size[:, None]
    chances = np.full(len(shares), 1 / len(shares))
    for _ in range(20 if fixed else 500):
        p = np.clip(shares, 1e-300, 1 - 1e-16)
        fit = k * np.log(p) + (size - k) * np.log1p(-p) + np.log(chances + 1e-300)
        fit = -1e9 * np.abs(k / size - shares) if fixed else fit
        belongs = np.exp(fit - fit.max(axis=1, keepdims=True))
        belongs *= (tally.n / belongs.sum(axis=1))[:, None]
        chances = belongs.sum(axis=0) / tally.n.sum()
        shares = (belongs * k).sum(axis=0) / np.maximum((belongs * size).sum(axis=0), 1e-300)
    return shares, chances


@dataclass(frozen=True)
class DesignVerdict:
    """The checks, and one message on those that failed."""

    checks: list[Check]
    declared: str
    names: Names
    recognised: Recognised | None = None  # its advice goes before any check's own
    doubts: tuple[Caution, ...] = ()  # what may be wrong, though no check failed
    declared_whole: bool = False  # whether the declared design treats whole clusters
    size: SizeResponse | None = None  # where the number of rows seems to follow the treatment

    def sparing_sizes(self) -> "DesignVerdict":
        """For an estimate that holds although the sizes respond."""
        assert self.size is not None
        checks = [check for check in self.checks if check.name != SIZES]
        doubts = [doubt for doubt in self.doubts if doubt != self.size.caution(spared=False)]
        return replace(self, checks=checks, doubts=(*doubts, self.size.caution(spared=True)))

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
        failed, found = self._failed(naive), self.recognised
        seen = "; ".join(check.seen for check in failed[:2])
        if found and not (self._whole and self.declared_whole):
            like = found.looks_like
            seen = f"it treats {like}" if self._whole else f"{seen}. It looks like {like}"
        first = self._shared_draws()
        if found and found.advice:
            return seen, first + found.advice, {} if self._one_count else {"design": found.design}
        otherwise = first + self._fix(naive or not offer_naive)
        return seen, next((check.advice for check in failed if check.advice), otherwise), {}

    def _shared_draws(self) -> str:
        """Fewer draws than were counted let the treated share stray further."""
        off = any(check.fails and check.name == TREATED_SHARE for check in self.checks)
        design = self.recognised and self.recognised.design
        if not off or self.names.unit or not isinstance(design, Coins | WholeClusters | None):
            return ""
        return (
            "If the chance was as declared, the likely cause is a cluster smaller than what was "
            "randomised, such as a visit where each visitor got one coin. Then make that the "
            "cluster, with that chance in design=qinikit.designs.WholeClusters(...); or, for an "
            "item that many clusters show, pass unit=. Check also that no arm lost rows. What "
            "follows is only for a chance that was declared wrongly. "
        )

    @property
    def _whole(self) -> bool:
        design = self.recognised and self.recognised.design
        return isinstance(design, WholeClusters) and len(self.names.arms) == 2

    @property
    def _one_count(self) -> bool:
        found = self.recognised
        return found is not None and found.design.fixed and len(found.design.chances) == 1

    def cautions(self, naive: bool = False) -> list[Caution]:
        failed = self._failed(naive)
        evenly_spread = all(check.name == INDEPENDENCE and check.z < 0 for check in failed)
        harmless = self._whole or self._one_count or evenly_spread
        if not failed or (naive and self.valid(naive) and harmless):
            return list(self.doubts)
        if self.size and self.checks[0].name == SIZES:
            cost = "This result could miss what comes through that number, so there is no interval."
            finding, advice = self.size.finding, self.size.check.advice
            how: dict[str, Any] = {"about": SIZES, "plain": finding, "call": self.size.call}
            return [Caution("design", f"{finding} {cost}", advice, **how), *self.doubts]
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


def judge(assignment: Assignment, given: Any) -> DesignVerdict:
    """Every call's list of checks. `given` is the design as the user gave it."""
    size = size_response(assignment)
    checks = run_checks(assignment, size is not None)
    if size and size.coins_fit and not assignment.designs:  # that check takes the sizes as given
        checks = [check for check in checks if check.name != INDEPENDENCE]
    verdict = _judged(assignment, given, checks)
    return _with_sizes(verdict, assignment, size) if size else verdict


def _with_sizes(
    verdict: DesignVerdict, assignment: Assignment, size: SizeResponse
) -> DesignVerdict:
    """A wrong design can also make the sizes seem to respond, so that is named first."""
    found, designs = verdict.recognised and verdict.recognised.design, assignment.designs
    failed = [check for check in verdict.checks if check.fails]
    if failed and failed[0].name == COPIES:
        return verdict
    # A fixed number is a smaller share of a larger cluster, so wrong chances pass for a response.
    if found and found.fixed and not any(type(found) is type(design) for design in designs):
        return verdict
    # A column of the shares that came out follows the size, and reads as a design of fixed counts.
    if any(design.fixed for design in designs) and any(
        verdict.names.saturation or not (check.spares_naive or check.name == COUNTS_BY_SIZE)
        for check in failed
    ):
        return verdict
    if not size.check.fails:
        doubts = (*verdict.doubts, size.caution(spared=False))
        return verdict if failed else replace(verdict, doubts=doubts, size=size)
    # The checks of a design's counts take the sizes as given.
    follows = size.spares == "none" and designs and not verdict._whole
    if not failed or (follows and all(check.name != SHARES_ARE_MET for check in failed)):
        passed = [check for check in verdict.checks if not check.fails]
        return replace(verdict, checks=[size.check, *passed], recognised=None, size=size)
    return replace(verdict, checks=[*verdict.checks, replace(size.check, advice="")])


def _judged(assignment: Assignment, given: Any, checks: list[Check]) -> DesignVerdict:
    experiment, designs = assignment.experiment, assignment.designs
    names, failed = experiment.names, any(check.fails for check in checks)
    in_memory = isinstance(experiment, Experiment)
    declared = (
        repr(given)
        if assignment.assigns_whole_policies
        else "independent coins at the propensity used"
    )
    if designs:
        declared = repr(designs[0]) if len(designs) == 1 else "its strata's designs"
    if in_memory and not names.unit and (copies := copied_rows(assignment, thorough=failed)):
        return DesignVerdict(copies, declared, names)  # all else that failed follows from this
    if assignment.assigns_whole_policies and not designs:
        return DesignVerdict(checks, declared, names)
    if in_memory and not designs and not names.unit:
        checks = repeated_units(assignment) or checks
    verdict = DesignVerdict(checks, declared, names, declared_whole=assignment.whole_clusters)
    if failed:
        verdict = _with_advice(verdict, assignment, given)
    ramp = ramp_cautions(assignment) if in_memory and not verdict._whole else []
    if not ramp or verdict.valid():
        return replace(verdict, doubts=tuple(ramp))
    if any(check.fails and check.advice for check in verdict.checks):
        return verdict
    seen = Check("one design throughout", 99, ramp[0].about, advice=RAMP_ADVICE)
    return replace(verdict, checks=[seen, *verdict.checks])


def _with_advice(verdict: DesignVerdict, assignment: Assignment, given: Any) -> DesignVerdict:
    """The verdict, with advice that names any design which the treatments do look like."""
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
    found = recognise(CountTable.of(count(experiment, ())), names)
    one_coin = found is not None and isinstance(found.design, Coins)
    varies = assignment.estimated or len(_propensities(assignment)) > 1
    if one_coin and not assignment.designs and varies:
        return verdict  # one coin is what just failed, or pooled counts cannot show it
    if found is None:
        return verdict
    advice = found.advice
    if names.saturation:
        advice = f"Check the saturation {names.saturation!r}; it may be mislabelled. {advice}"
    elif len(found.design.chances) > 1 and not assignment.estimated and given is None:
        advice = f"{advice.removesuffix('.')}, and leave the propensity out."
    if one_coin and (given is not None or names.saturation):
        advice += f" Leave {'the saturation' if names.saturation else 'design='} out."
    # The checks of balance took each row to have a coin of its own.
    undeclared = isinstance(found.design, WholeClusters) and not verdict.declared_whole
    if not undeclared and any(check.fails and check.advice for check in checks):
        advice = ""  # the check knows better
    return replace(verdict, recognised=replace(found, advice=advice))


@summed
def _propensities(assignment: Assignment) -> set[float]:
    return {float(np.min(assignment.propensity)), float(np.max(assignment.propensity))}
