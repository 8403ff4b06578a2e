"""Does the assignment look like the design? Each check rests on sums, so partitions add up."""

import math
from dataclasses import replace
from statistics import NormalDist
from typing import Any

import numpy as np
import pandas as pd

from qinikit._arrays import Floats, Ints, Numbers
from qinikit._inputs.experiment import Experiment, Names, take_rows
from qinikit._partitions import summed
from qinikit.designs._assignment import Assignment
from qinikit.designs._design import binomial
from qinikit.designs._tally import (
    INDEPENDENCE,
    TREATED_SHARE,
    Check,
    CountTable,
    check_counts,
    count,
    count_z,
    worst,
)

#: Stricter than the other checks, as there may be dozens of covariates.
BALANCE_FALSE_ALARM_RATE = 0.00001
_CHUNK = 2**15


@summed
def _evidence(assignment: Assignment, by_cluster: bool) -> dict[Any, Any]:
    if assignment.experiment.unit is not None:  # each was drawn once, however often it is shown
        assignment = replace(assignment, experiment=_each_unit_once(assignment.experiment))
    experiment, p = assignment.experiment, assignment.propensity
    residual, many = experiment.treated - p, assignment.several_arms
    sums: dict[Any, Any] = {}
    if checks := assignment.checks():
        sums["design's checks"] = checks
    elif assignment.designs:
        sums["counts"] = count(experiment, assignment.strata)
    else:
        sums["independence"] = _independence_sums(experiment, p, residual)
        if not (many or np.ndim(p)) and experiment.weights is None:
            sizes = np.bincount(experiment.sizes)
            sums["sizes"] = {size: sizes[size] for size in np.flatnonzero(sizes).tolist()}
            sums["largest count"] = {(int(experiment.counts.max(initial=0)), float(p))}
        for arm, chance in enumerate(assignment.arm_chances()[1:] if many else [p], 1):
            in_arm = experiment.arm == arm if many else experiment.treated
            counted = (in_arm, chance, chance * (1 - chance), 1)
            sums["share", arm] = np.array([_count(experiment, values) for values in counted])
        if isinstance(p, np.ndarray) and not assignment.estimated:
            sums["ranks"] = _trend_sums(assignment, residual, p)
    trend = _cluster_trend_sums if by_cluster else _trend_sums
    for name, score in zip(experiment.names.scores, experiment.scores, strict=True):
        summed_score: Any = sum(score.values()) if isinstance(score, dict) else score
        sums["balance", experiment.names.ranked_by, name] = trend(
            assignment, residual, summed_score
        )
    for name, values in experiment.covariates.items():
        sums["balance", "covariate", name] = trend(assignment, residual, values)
        if (gaps := np.isnan(values)).any():
            sums["balance", "share of gaps in", name] = trend(assignment, residual, 1.0 * gaps)
    return sums


def _each_unit_once(experiment: Experiment) -> Experiment:
    assert experiment.unit is not None
    first = np.empty(experiment.unit.max() + 1, np.intp)
    first[experiment.unit[::-1]] = np.arange(experiment.n_units)[::-1]
    alone = {"cluster": np.arange(len(first)), "sizes": np.ones(len(first), np.intp)}
    return replace(take_rows(experiment, first), weights=None, **alone)


def _count(experiment: Experiment, values: Any) -> float:
    """A sum over the units. Sampling weights count, as they may depend on the outcome."""
    weights = experiment.effective_weights
    if not np.ndim(values):
        return values * (experiment.n_units if weights is None else weights @ experiment.sizes)
    if weights is not None:
        return float(weights @ experiment.totals(values))
    return float(np.count_nonzero(values) if values.dtype == bool else values.sum())


def _independence_sums(experiment: Experiment, p: Any, residual: Floats) -> Floats:
    shared = experiment.sizes > 1
    if not shared.any():
        return np.zeros(3)
    v = p * (1 - p)
    variance, cumulant = (experiment.totals(x)[shared] for x in (v, v * (1 - 6 * v)))
    squares = experiment.totals(residual)[shared] ** 2 / variance
    weights = experiment.effective_weights
    w = np.ones(len(squares)) if weights is None else weights[shared]
    return np.array([w.sum(), w @ squares, w**2 @ (2 + cumulant / variance**2)])


def _trend_sums(assignment: Assignment, residual: Floats, values: Numbers) -> Floats:
    """A covariance with the treatment, its observed variance, and its variance under the design.

    The larger is used. The first alone is too small for a rare level that nobody treated, and the
    second alone for an outlier that somebody did.
    """
    experiment, p = assignment.experiment, assignment.propensity
    v, pairs = p * (1 - p), assignment.pair_covariance()
    sums = np.zeros(3)
    with np.errstate(all="ignore"):
        centre = values.mean()
        if np.isnan(centre):
            centre = np.nanmean(values)
            values = np.where(np.isnan(values), centre, values)
        if values[0] == values[-1] and not np.ptp(values):
            return sums  # the mean may be off by a rounding error, which would pass for a trend
        if experiment.weights is not None:
            relative = experiment.weights / experiment.weights.mean()
            values, centre = relative * (values - np.mean(relative * values)), 0
        for start in range(0, len(values), _CHUNK):
            part = slice(start, start + _CHUNK)
            centred = values[part] - centre
            terms, spread = (
                centred * residual[part],
                centred * (v[part] if isinstance(v, np.ndarray) else v),
            )
            sums += terms.sum(), np.einsum("i,i", terms, terms), np.einsum("i,i", spread, centred)
        if pairs is not None:
            centred = values - centre
            totals, squares = experiment.totals(centred), experiment.totals(centred * centred)
            terms = experiment.totals(centred * residual)
            sums[1:] = (
                np.einsum("i,i", terms, terms),
                sums[2] + np.sum(pairs * (totals**2 - squares)),
            )
    return sums


def _cluster_trend_sums(assignment: Assignment, residual: Floats, values: Numbers) -> Floats:
    """`_trend_sums` of whole clusters' means, which do not depend on a cluster's size."""
    experiment, p = assignment.experiment, assignment.propensity
    known = values == values
    rows, w = experiment.totals(known), experiment.effective_weights
    w = (rows > 0) * (1.0 if w is None else w)
    with np.errstate(all="ignore"):
        means = experiment.totals(np.where(known, values, 0)) / np.maximum(rows, 1)
        centred = w * (means - w @ means / w.sum())
        if not np.abs(centred).max() > 1e-9 * np.abs(means).max():
            return np.zeros(3)
        terms = centred * experiment.per_cluster(residual)
        v = experiment.per_cluster(np.broadcast_to(p * (1 - p), len(values)))
        return np.array([terms.sum(), terms @ terms, centred**2 @ v])


def _trend(sums: Floats) -> float:
    variance = max(sums[1:])
    return float(sums[0] / math.sqrt(variance)) if 1e-200 < variance < math.inf else 0.0


def run_checks(assignment: Assignment, size_responds: bool) -> list[Check]:
    """Test the treated shares, the independence or the counts, and the balance between the arms."""
    by_cluster = size_responds and assignment.whole_clusters
    evidence, names = _evidence(assignment, by_cluster), assignment.experiment.names
    if "design's checks" in evidence:
        checks = list(evidence["design's checks"])
    elif assignment.designs:
        checks = check_counts(
            CountTable.of(evidence["counts"]), assignment.designs, assignment.estimated
        )
    else:
        checks = [] if assignment.estimated else _shares(evidence, names)
        if not any(check.fails for check in checks):  # a wrong propensity would trip the rest too
            checks += _independence(evidence["independence"], assignment)
        if "largest count" in evidence and not any(check.fails for check in checks):
            checks += _capped(evidence["sizes"], *max(evidence["largest count"]))
    if any(check.fails and not check.spares_naive for check in checks):
        return checks
    strata = "finer strata" if names.strata else "strata="
    advice = (
        "Either it was made after the treatment, or the chance of treatment depends on it and "
        f"needs {strata} or each unit's own propensity."
    )
    if names.cluster and assignment.whole_clusters:
        advice += (
            " Or the treatment changed which rows a cluster has: then sum each cluster into one "
            "row, with what was known of it before the draw."
        )

    def balance(kind: str, name: str, z: float) -> Check:
        seen = f"the {kind} {name!r} differs between treated and untreated units"
        title = f"gaps in {name}" if "gaps" in kind else name
        return Check(f"balance of {title}", z, seen, False, advice, BALANCE_FALSE_ALARM_RATE)

    checks += [
        balance(key[1], key[2], _trend(sums))
        for key, sums in evidence.items()
        if key[0] == "balance"
    ]
    experiment = assignment.experiment
    explained = by_cluster or any(check.fails and check.advice for check in checks)
    if isinstance(experiment, Experiment) and not explained:
        if experiment.unit is not None and experiment.categories:
            assignment = replace(assignment, experiment=_each_unit_once(experiment))
        for name, category in assignment.experiment.categories.items():
            check = balance("covariate", name, _level_trend(assignment, category.codes))
            checks += [check] if check.fails else []
    return checks


def _level_trend(assignment: Assignment, level: Ints) -> float:
    """The z of `_trend_sums` for every level at once: the worst, or else all of them together."""
    experiment, p = assignment.experiment, assignment.propensity
    w = 1.0 if experiment.weights is None else experiment.weights / experiment.weights.mean()
    residual, ones = w * (experiment.treated - p), np.ones(len(level))
    v, pairs = w**2 * p * (1 - p) * ones, assignment.pair_covariance()
    share = np.bincount(level, w * ones) / len(level)

    def squares(level: Ints, part: Numbers, whole: Numbers, every: Numbers, by: Any = 1) -> Floats:
        """Σ by · (part − share · whole)², over the rows or clusters that lack the level too."""
        within_level = np.bincount(level, by * part * (part - 2 * share[level] * whole), len(share))
        return within_level + share**2 * every.sum()

    by_design, by_terms = (
        squares(level, ones, ones, v, v),
        squares(level, residual, residual, residual**2),
    )
    if pairs is not None:
        cell, keys = pd.factorize(experiment.cluster.astype(np.int64) * len(share) + level)
        (cluster, cell_level), sizes = np.divmod(keys, len(share)), experiment.sizes
        pairs, sums = pairs * experiment.per_cluster(w**2 * ones), experiment.totals(residual)
        by_row, counts = pairs[experiment.cluster], np.bincount(cell) * 1.0
        by_design += squares(cell_level, counts, sizes[cluster], pairs * sizes**2, pairs[cluster])
        by_design -= squares(level, ones, ones, by_row, by_row)
        by_terms = squares(cell_level, np.bincount(cell, residual), sums[cluster], sums**2)
    variance = np.maximum(by_design, by_terms)
    varies = variance > 1e-9
    if not varies.any():
        return 0.0
    z = (np.bincount(level, residual) - share * residual.sum())[varies] / np.sqrt(variance[varies])
    one = worst([Check("", float(np.abs(z).max()), "")] * len(z))[0].z
    # Levels that occur in the same clusters are correlated, so there are fewer degrees of freedom.
    noise = 2 / 9 / max((len(z) - 1) / (1 if pairs is None else experiment.sizes.max()), 1)
    return max(one, float((np.mean(z**2) ** (1 / 3) - 1 + noise) / math.sqrt(noise)))


def _shares(evidence: dict[Any, Any], names: Names) -> list[Check]:
    checks, several = [], len(names.arms) > 2
    for arm, label in list(enumerate(names.arms))[1:]:
        seen, mean, variance, n = evidence["share", arm]
        # If clusters differ more than coins allow, so does the share; another check says so.
        clusters, squares, _ = evidence["independence"]
        excess = (squares - (seen - mean) ** 2 / variance) / (clusters - 1) if clusters > 1 else 1
        what = f"in the arm {label!r}" if several else "treated"
        checks.append(
            Check(
                f"share of {label}" if several else TREATED_SHARE,
                count_z(seen, mean, variance) / math.sqrt(max(excess, 1)),
                f"{seen / n:.1%} of units were {what}, where {mean / n:.1%} is expected",
            )
        )
    if "ranks" in evidence:
        seen = (
            f"units with a higher propensity {names.propensity or names.strata!r} were not "
            "treated more often in step with it"
        )
        advice = "Check that the propensity is the chance of treatment."
        checks.append(
            Check("propensity ranks the units", _trend(evidence["ranks"]), seen, False, advice)
        )
    return checks


def _independence(sums: Floats, assignment: Assignment) -> list[Check]:
    """Whether the clusters' treated counts vary as sums of independent coins do."""
    n, squares, noise = sums
    if not n:
        return []
    # A share that was fitted to each stratum takes a little of the variance. If it takes much,
    # the weights are off by as much, and the check should fail.
    fitted = min(len(assignment.strata) / n, 0.03) * assignment.estimated
    ratio, noise = float(squares / n / (1 - fitted)), max(float(noise) / n**2 / 9, 1e-12)
    # The ratio is close to a scaled chi-square, whose cube root is near normal (Wilson–Hilferty).
    z = (ratio ** (1 / 3) - 1 + noise) / math.sqrt(noise)
    seen = f"the number treated per cluster has {ratio:.2f} times the variance that coins give"
    if ratio < 1:
        seen += ", as when a fixed number is treated in each cluster or stratum"
    return [Check(INDEPENDENCE, z, seen, spares_naive=True)]


def _capped(sizes: dict[int, int], most: int, p: float) -> list[Check]:
    """Whether the counts stop short, as drawn counts do though they may vary as much as coins."""
    larger = {size: n for size, n in sizes.items() if size > most}
    expected = sum(n * binomial(size, p)[most + 1 :].sum() for size, n in larger.items())
    chance = math.exp(-min(expected, 600))  # at most this, that coins give none
    if chance >= BALANCE_FALSE_ALARM_RATE:
        return []
    seen = f"no cluster has more than {most} treated, where coins would give about {expected:,.0f}"
    return [Check("largest count", NormalDist().inv_cdf(chance / 2), f"{seen} such clusters", True)]
