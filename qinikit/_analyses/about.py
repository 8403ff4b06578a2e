"""How every result speaks of the experiment: the user's own nouns, the clusters and the design."""

import re
from collections.abc import Iterable
from dataclasses import dataclass
from typing import Any

from qinikit._core.analysis import CheckedExperiment
from qinikit._display.numbers import code
from qinikit._errors import Caution, is_number
from qinikit._inputs.experiment import Names
from qinikit._inputs.formula import without_minus

#: A cluster's column lends its name to the sentences only if that is one of these nouns.
_NOUNS = """
    account address area auction basket block branch browser building buyer campaign cart category
    choice city class classroom client clinic cluster cohort community company country county
    customer day district driver email family farm firm group guest home hospital hotel hour
    household impression journey list market member menu message month neighborhood neighbourhood
    office order page patient person player query question region request respondent restaurant
    rider route school screen search seller session shelf shop shopper site slate store street
    student subscriber task team town trip user viewer village visit visitor ward week zone
"""
_IRREGULAR = {"person": "people", "shelf": "shelves"}


@dataclass(frozen=True)
class Words:
    """What a sentence needs to know of the user's names and scale."""

    outcome: str  # without any leading minus
    lower_is_better: bool  # whether it had one
    cluster: str
    clusters: str
    units: str = "units"
    per: Any = "cluster"
    stands_for: float | None = None  # how many clusters, if there are sampling weights
    eligible: bool = False  # whether only some units could be treated
    by_slots: bool = False  # whether the policies are the top few units of each cluster

    @staticmethod
    def of(analysis: CheckedExperiment, per: Any = "cluster") -> "Words":
        """A column called buyer or buyer_id gives a noun, and one called c or anonale does not."""
        names, noun = analysis.names, "unit"
        if names.cluster is not None:
            name = re.sub(r"(?i)[_ ]id$|(?<=[a-z])(?-i:Id|ID)$", "", names.cluster).lower()
            noun = next((n for n in (name, singular(name)) if n in _NOUNS.split()), "cluster")
        negated = without_minus(names.outcome)
        return Words(
            outcome=negated or names.outcome,
            lower_is_better=negated is not None,
            cluster=noun,
            clusters=plural(noun),
            per=per,
            stands_for=analysis.weight if names.weights else None,
            eligible=names.eligible is not None,
            by_slots=analysis.request.slots is not None,
        )

    @property
    def treatable(self) -> str:
        return f"eligible {self.units}" if self.eligible else self.units

    @property
    def scale(self) -> str:
        if is_number(self.per) and self.per != 1:
            return f"per {self.per:,.12g} {self.clusters}"
        if self.per != "total":
            return f"per {singular(self.units) if self.per == 'unit' else self.cluster}"
        if self.stands_for is not None:
            return f"over the {self.stands_for:,.0f} {self.clusters} that the sample stands for"
        return f"over all the experiment's {self.clusters}"

    def rises(self, gain: float) -> bool:
        """Whether the outcome itself goes up."""
        return (gain >= 0) != self.lower_is_better


def gain_in(outcome: str) -> str:
    """Such as "gain in sales"; or "decrease in churn", for -churn."""
    negated = without_minus(outcome)
    return f"decrease in {negated}" if negated else f"gain in {outcome}"


def plural(noun: str) -> str:
    stem = re.sub(r"(?<=[^aeiou])y$", "ie", re.sub(r"(s|x|ch|sh)$", r"\1e", noun))
    return _IRREGULAR.get(noun, f"{stem}s")


def singular(noun: str) -> str:
    regular = re.sub(r"(?<=ss|ch|sh)es$|(?<=x)es$|(?<![sui])s$", "", re.sub("ies$", "y", noun))
    return next((one for one, many in _IRREGULAR.items() if many == noun), regular)


def clusters(analysis: CheckedExperiment) -> str:
    name = analysis.names.cluster
    if name is None:
        return f"none named, so each of the {analysis.n_units:,} rows is its own cluster"
    least, most = min(analysis.sizes), analysis.largest
    span = f"{least:,} to {most:,}" if least < most else f"{most:,}"
    units = f"{analysis.n_units:,} units" if most > 1 else "no unit has a rival to correct for"
    return f"{analysis.n_clusters:,} ({code(name)}) of size {span}; {units}"


def randomisation(analysis: CheckedExperiment) -> tuple[str, str]:
    design, names = analysis.assignment, analysis.names
    strata = f"each of {len(design.strata):,} strata ({code(names.strata or '')})"
    if design.assigns_whole_policies and not design.designs:
        return "Design", f"{analysis.request.design!r}, as given"
    if designs := design.designs:
        text = repr(designs[0]) if len(designs) == 1 else f"one for {strata}"
        text += f", read from {code(names.saturation or '')}" if design.estimated else ", as given"
        if any(design.fixed and design.shares for design in designs):
            text += (
                ". Counts that miss their targets by a unit or two are accepted as rounding or "
                "attrition"
            )
        return "Design", text
    low, high = analysis.propensities
    span = f"{low:.4g}" if low == high else f"{low:.4g} to {high:.4g}"
    span += " for any arm but the control" if len(names.arms) > 2 else ""
    if design.estimated:
        where = f"in {strata}" if design.strata else "(none was given)"
        return "Propensity", f"{span}, the observed treated share {where}"
    given = f"as given for {strata}" if design.strata else "as given"
    return "Propensity", f"{span}, " + (
        f"from {code(names.propensity)}" if names.propensity else given
    )


def data_facts(analysis: CheckedExperiment) -> list[tuple[str, str]]:
    names = analysis.names
    pairs = [("Clusters", clusters(analysis)), randomisation(analysis)]
    if names.cluster_outcome:
        pairs.append(("Outcome", f"{code(names.outcome)} is each cluster's total"))
    if names.weights:
        pairs.append(
            ("Weights", f"{code(names.weights)}; the clusters stand for {analysis.weight:,.6g}")
        )
    return pairs + reading_facts(names)


def reading_facts(names: Names) -> list[tuple[str, str]]:
    """What reading the frame did to it."""
    (blank, rows, clusters), pairs = names.dropped, list(names.notes)
    if blank:
        pairs.append(("Skipped", f"{blank:,} empty rows"))
    if rows:
        whole = f" ({clusters:,} whole clusters)" if clusters else ""
        pairs.append(("Dropped", f"{rows:,} rows{whole} for missing values"))
    return pairs


def warning_facts(cautions: Iterable[Caution]) -> list[tuple[str, str]]:
    return [("Warning", str(caution)) for caution in dict.fromkeys(cautions)]


def experiment(analysis: CheckedExperiment, words: Words) -> str:
    """The clusters and the design, in one sentence."""
    designs = analysis.assignment.designs
    least, most = min(analysis.sizes), analysis.largest
    sizes = f"{least:,} to {most:,}" if least < most else f"{most:,}"
    sample = f"{analysis.n_clusters:,} {words.clusters}"
    if most > 1:
        sample += f" of {sizes} {words.treatable}"
    low, high = analysis.propensities
    if analysis.assignment.policy_trial:
        drawn = analysis.assignment.policy_trial._in_words(words.cluster)
    elif analysis.assignment.several_arms:
        who = words.cluster if analysis.assignment.whole_clusters else "unit"
        drawn = f"each {who} drew one of {len(analysis.names.arms)} arms"
    elif len(set(designs)) > 1:
        drawn = f"each {words.cluster} drew how much of it to treat, by the rule of its stratum"
    elif designs:
        drawn = designs[0]._in_words(words.cluster)
    else:
        chance = f"{low:.3g}" if low == high else f"{low:.3g} to {high:.3g}"
        drawn = f"each unit was treated with a probability of {chance}"
    return f"The experiment has {sample}, and {drawn}."
