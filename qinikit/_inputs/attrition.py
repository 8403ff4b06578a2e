"""What dropping the rows with missing values did: how many went, and whether one arm lost more."""

from dataclasses import dataclass

import numpy as np
import pandas as pd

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


def loss_sums(named: Rows, kept: Rows, roles: Roles, arms: Arms, is_part: bool = False) -> Floats:
    """(arms, 6): the fields of `_Arm`, which add up over partitions of whole clusters.

    Clusters only add to the variance, so they are skipped where the loss looks equal without them.
    A partition (`is_part`) cannot tell that alone.
    """
    treatment = named.columns[roles["treatment"][0]]
    drawn = _in_some_arm(treatment, arms)
    incomplete, no_outcome = kept.incomplete or 2 * (np.zeros(len(drawn), bool),)
    for role in ("treatment", "eligible", "strata", "propensity"):
        for gaps in (named.columns[code].missing for code in roles[role]):
            drawn &= True if gaps is None else ~gaps
    for code in roles["eligible"]:
        drawn[drawn] = read_eligible(named.columns[code].take(drawn))
    sums = np.zeros((len(arms.labels), 6))
    if not drawn.any():
        return sums
    if not drawn.all():
        named, incomplete, no_outcome = named.take(drawn), incomplete[drawn], no_outcome[drawn]
    arm, stratum = arms.of(named.columns[roles["treatment"][0]]), _strata(named, roles)

    def by_stratum(chosen: Bools) -> Ints:
        if stratum is None:
            return np.array([np.count_nonzero(chosen)])
        return np.bincount(stratum[chosen], minlength=len(sizes))

    sizes = np.array([len(arm)]) if stratum is None else np.bincount(stratum)
    lost = by_stratum(incomplete)
    lost_share = lost.sum() / len(arm)
    squared_excess = lost * (1 - lost_share) ** 2 + (sizes - lost) * lost_share**2
    members = [arm == arm.dtype.type(place) for place in range(len(sums))]
    chances = [by_stratum(in_arm) / sizes for in_arm in members]
    for row, in_arm, chance in zip(sums, members, chances, strict=True):
        row[:3] = [np.count_nonzero(x) for x in (in_arm, in_arm & incomplete, in_arm & no_outcome)]
        row[3], row[5] = row[1] - lost @ chance, squared_excess @ (chance * (1 - chance))
    if is_part or _is_unequal(sums):
        cluster, excess = cluster_codes(named, roles), incomplete - lost_share
        for row, in_arm, chance in zip(sums, members, chances, strict=True):
            by_row = np.repeat(chance, len(arm)) if stratum is None else chance[stratum]
            residual, sd = in_arm - by_row, np.sqrt(by_row * (1 - by_row))
            correlation = _pairs(cluster, residual) / (_pairs(cluster, sd) or 1)
            row[4] = np.sum(np.bincount(cluster, excess * residual) ** 2)
            row[5] += max(max(correlation, 0) * _pairs(cluster, excess * sd), 0)
    return sums


def _is_unequal(sums: Floats) -> bool:
    return any(abs(_Arm(*row).z) > _Z_UNEQUAL_LOSS for row in sums)


def _in_some_arm(treatment: Column, arms: Arms) -> Bools:
    """A row that was dropped may have a label that no other has, such as "Total"."""
    values = treatment.values
    if treatment.labels is not None:
        return np.array([arms.has(label) for label in treatment.labels.tolist()], bool)[values]
    if arms.labels == (0, 1):
        return (values == 0) | (values == 1)
    return np.isin(values, [label for label in pd.unique(values).tolist() if arms.has(label)])


def _pairs(cluster: Ints, values: Floats) -> float:
    """The sum of the products of two different rows of one cluster."""
    return float(np.sum(np.bincount(cluster, values) ** 2) - values @ values)


def _strata(rows: Rows, roles: Roles) -> Ints | None:
    """Groups of rows that had about the same chance of treatment; None if all had the same."""
    columns = [rows.columns[code] for code in roles["strata"]]
    columns += [Column("", shares(rows.columns[code]).round(2)) for code in roles["propensity"]]
    return code_clusters(columns)[0] if columns else None


def attrition_cautions(names: Names, kept: int, sums: Floats | None) -> list[Caution]:
    """A warning where the arms lost different shares, or else where over a tenth was lost."""
    explained = next((c for c in names.cautions if c.kind in _EXPLAINED), None)
    if sums is not None and _is_unequal(sums):
        return [_unequal_loss(names, [_Arm(*row) for row in sums], advise=explained is None)]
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
    if not names.eligible and not any(arm.incomplete for arm in arms[1:]):
        advice = (
            "If those units could not be treated, name the ones that could in eligible=. "
            f"Otherwise {advice[0].lower()}{advice[1:]}"
        )
    if 2 * sum(arm.without_outcome for arm in arms) > sum(arm.incomplete for arm in arms):
        advice = (
            "Bound the gain: fill the treated units' blank outcomes with the lowest possible value "
            "and the others' with the highest, and then the other way round."
        )
    return Caution(UNEQUAL_LOSS, finding, advice if advise else "")
