"""What dropping the rows with missing values did: how many went, and whether one arm lost more."""

from dataclasses import dataclass

import numpy as np

from qinikit._arrays import Bools, Floats, Ints
from qinikit._errors import Caution
from qinikit._inputs import blanks
from qinikit._inputs.clusters import code_clusters
from qinikit._inputs.columns import Column, shares
from qinikit._inputs.experiment import Names
from qinikit._inputs.roles import Roles
from qinikit._inputs.rows import Rows, cluster_codes
from qinikit._inputs.treatment import Arms, read_eligible

UNEQUAL_LOSS = "unequal loss"
#: An arm's loss is unequal if it is this many standard errors from that of the rest.
_Z_UNEQUAL_LOSS = 3.5
_EXPLAINED = (
    blanks.TOTAL_GIVEN_ONCE,
    blanks.MERGED_CELLS,
    blanks.BLANK_ARM,
    blanks.BLANK_FOR_NONE,
    blanks.UNDEFINED_RATIO,
)


@dataclass(frozen=True)
class _Arm:
    """One row of `loss_sums`."""

    rows: float
    incomplete: float  # the rows that lack a value
    without_outcome: float
    covariance: float  # of being in this arm with lacking a value
    observed_variance: float  # of that covariance, from its own terms
    design_variance: float  # and from how the arms were drawn

    @property
    def z(self) -> float:
        """The larger variance is used, as either alone is too small where few rows are lost."""
        variance = max(self.observed_variance, self.design_variance)
        return self.covariance / variance**0.5 if variance > 1e-9 else 0.0


def loss_sums(named: Rows, kept: Rows, roles: Roles, arms: Arms) -> Floats:
    """(arms, 6): the fields of `_Arm`, which add up over partitions of whole clusters."""
    sums, treatment = np.zeros((len(arms.labels), 6)), named.columns[roles["treatment"][0]]
    incomplete, no_outcome = kept.incomplete or 2 * (np.zeros(len(treatment.values), bool),)
    drawn = np.ones(len(incomplete), bool)
    for role in ("treatment", "eligible", "strata", "propensity"):
        for gaps in (named.columns[code].missing for code in roles[role]):
            drawn &= True if gaps is None else ~gaps
    for code in roles["eligible"]:
        drawn[drawn] = read_eligible(named.columns[code].take(drawn))
    drawn[drawn] = _in_some_arm(treatment.take(drawn), arms)
    if not drawn.any():
        return sums
    if not drawn.all():
        named, incomplete, no_outcome = named.take(drawn), incomplete[drawn], no_outcome[drawn]
    arm, cluster = arms.of(named.columns[roles["treatment"][0]]), cluster_codes(named, roles)
    stratum, excess = _strata(named, roles), incomplete - incomplete.mean()
    for place in range(len(sums)):
        in_arm = arm == place
        chance = (np.bincount(stratum, in_arm) / np.bincount(stratum))[stratum]
        residual, sd = in_arm - chance, np.sqrt(chance * (1 - chance))
        terms = np.bincount(cluster, excess * residual)
        correlation = _pairs(cluster, residual) / (_pairs(cluster, sd) or 1)
        by_design = np.sum((excess * sd) ** 2) + max(correlation, 0) * _pairs(cluster, excess * sd)
        counts = [np.count_nonzero(in_arm & x) for x in (True, incomplete, no_outcome)]
        sums[place] = *counts, terms.sum(), terms @ terms, by_design
    return sums


def _in_some_arm(treatment: Column, arms: Arms) -> Bools:
    """A row that was dropped may have a label that no other has, such as "Total"."""
    labels, codes = np.unique(treatment.values, return_inverse=True)
    written = labels if treatment.labels is None else treatment.labels[labels]
    return np.array([arms.has(label) for label in written.tolist()], bool)[codes]


def _pairs(cluster: Ints, values: Floats) -> float:
    """The sum of the products of two different rows of one cluster."""
    return float(np.sum(np.bincount(cluster, values) ** 2) - values @ values)


def _strata(rows: Rows, roles: Roles) -> Ints:
    """Groups of rows that had about the same chance of treatment."""
    columns = [rows.columns[code] for code in roles["strata"]]
    columns += [Column("", shares(rows.columns[code]).round(2)) for code in roles["propensity"]]
    n = len(rows.columns[rows.outcome].values)
    return code_clusters(columns)[0] if columns else np.zeros(n, np.intp)


def attrition_cautions(names: Names, kept: int, sums: Floats | None) -> list[Caution]:
    """A warning where the arms lost different shares, or else where over a tenth was lost."""
    explained = next((c for c in names.cautions if c.kind in _EXPLAINED), None)
    arms = [] if sums is None else [_Arm(*row) for row in sums]
    if any(abs(arm.z) > _Z_UNEQUAL_LOSS for arm in arms):
        return [_unequal_loss(names, arms, advise=explained is None)]
    _, rows, clusters = names.dropped
    if 9 * rows <= kept or explained:
        return []
    whole = f", in {clusters:,} whole clusters" if clusters else ""
    finding = (
        f"Missing values cost {rows:,} of the {rows + kept:,} rows{whole}. The result is of the "
        "rest, which may differ from them."
    )
    advice = 'missing="raise" says which columns have the gaps.'
    if not names.eligible:
        advice += " If those units could not be treated, name the ones that could in eligible=."
    return [Caution("many dropped", finding, advice)]


def _unequal_loss(names: Names, arms: list[_Arm], advise: bool) -> Caution:
    titles = [f"the arm {label!r}" for label in names.arms]
    if names.arms == (0, 1):
        titles = ["the untreated", "the treated"]
    *others, last = (
        f"{arm.incomplete / max(arm.rows, 1):.1%} of {title}"
        for arm, title in zip(arms, titles, strict=True)
    )
    finding = (
        f"Values are missing for {', '.join(others)} and {last}. The treatment seems to change "
        "which rows are kept, and that can pass for an effect or hide one."
    )
    advice = "Keep those rows, by filling their blanks from what was known before the treatment."
    if 2 * sum(arm.without_outcome for arm in arms) > sum(arm.incomplete for arm in arms):
        advice = (
            "Bound the gain: fill the treated units' blank outcomes with the lowest possible value "
            "and the others' with the highest, and then the other way round."
        )
    return Caution(UNEQUAL_LOSS, finding, advice if advise else "")
