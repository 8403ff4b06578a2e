"""Does the assignment look like the design? Each check rests on sums, so parts merge."""

import math
from dataclasses import replace
from typing import Any

import numpy as np

from qinikit._inputs.experiment import Experiment, Names, take_rows
from qinikit._parts import summed
from qinikit._types import Floats, Numbers
from qinikit.designs._assignment import Assignment
from qinikit.designs._tally import INDEPENDENCE, Check, Tally, check_counts, count, count_z

#: Stricter than the other checks, as there may be dozens of covariates.
BALANCE_ALARM = 0.00001
_CHUNK = 2**15


@summed
def _evidence(assignment: Assignment) -> dict[Any, Any]:
    if assignment.experiment.unit is not None:  # each was drawn once, however often it is shown
        assignment = replace(assignment, experiment=_each_unit_once(assignment.experiment))
    experiment, p = assignment.experiment, assignment.propensity
    residual, many = experiment.treated - p, assignment.several_arms
    found: dict[Any, Any] = {}
    if checks := assignment.checks():
        found["own"] = checks
    elif assignment.designs:
        found["counts"] = count(experiment, assignment.strata)
    else:
        found["independence"] = _independence_sums(experiment, p, residual)
        for arm, chance in enumerate(assignment.arm_chances()[1:] if many else [p], 1):
            own = experiment.arm == arm if many else experiment.treated
            counted = (own, chance, chance * (1 - chance), 1)
            found["share", arm] = np.array([_count(experiment, values) for values in counted])
        if isinstance(p, np.ndarray) and not assignment.estimated:
            found["ranks"] = _trend_sums(assignment, residual, p)
    for name, score in zip(experiment.names.scores, experiment.scores, strict=True):
        whole: Any = sum(score.values()) if isinstance(score, dict) else score
        found["balance", experiment.names.ranked_by, name] = _trend_sums(
            assignment, residual, whole
        )
    for name, values in experiment.covariates.items():
        found["balance", "covariate", name] = _trend_sums(assignment, residual, values)
    return found


def _each_unit_once(experiment: Experiment) -> Experiment:
    assert experiment.unit is not None
    first = np.empty(experiment.unit.max() + 1, np.intp)
    first[experiment.unit[::-1]] = np.arange(experiment.n_units)[::-1]
    alone = {"cluster": np.arange(len(first)), "sizes": np.ones(len(first), np.intp)}
    return replace(take_rows(experiment, first), weights=None, **alone)


def repeated_units(assignment: Assignment) -> list[Check]:
    """Whether a score that comes back in other clusters comes with the same treatment."""
    experiment, p = assignment.experiment, assignment.propensity
    rows = np.arange(0, experiment.n_units, -(-experiment.n_units // _CHUNK) | 1)
    for name, score in zip(experiment.names.scores, experiment.scores, strict=True):
        values = (next(iter(score.values())) if isinstance(score, dict) else score)[rows]
        order = np.argsort(values, kind="stable")
        tied = np.flatnonzero(np.diff(values[order]) == 0)
        a, b = rows[order[tied]], rows[order[tied + 1]]
        a, b = (x[experiment.cluster[a] != experiment.cluster[b]] for x in (a, b))
        first, second = (np.broadcast_to(p, experiment.n_units)[x] for x in (a, b))
        expected = np.sum(first * (1 - second) + second * (1 - first))
        # Where neighbouring scores agree too, it is rather that the score follows the treatment.
        flips = np.count_nonzero(np.diff(experiment.treated[rows[order]]))
        mixed = flips > (len(rows) - len(tied)) * expected / max(2 * len(a), 1)
        if (
            mixed
            and expected > 25
            and np.sum(experiment.treated[a] != experiment.treated[b]) < expected / 4
        ):
            seen = f"rows with the same {name!r} have the same treatment, also in other clusters"
            advice = (
                "If each unit, such as a listing, was randomised once and then shown many times, "
                'name its column: pass unit="listing", or add unit(listing) to the formula.'
            )
            return [Check("each row has its own coin", 99, seen, advice=advice)]
    return []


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
    if isinstance(v, np.ndarray):
        variance, cumulant = (experiment.totals(x)[shared] for x in (v, v * (1 - 6 * v)))
    else:
        variance = experiment.sizes[shared] * v
        cumulant = variance * (1 - 6 * v)
    squares = experiment.totals(residual)[shared] ** 2 / variance
    weights = experiment.effective_weights
    w = np.ones(len(squares)) if weights is None else weights[shared]
    return np.array([w.sum(), w @ squares, w**2 @ (2 + cumulant / variance**2)])


def _trend_sums(assignment: Assignment, residual: Floats, values: Numbers) -> Floats:
    """A covariance with the treatment, and its variance: by its own terms, and by the design.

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
            level, own = experiment.totals(centred), experiment.totals(centred * centred)
            terms = experiment.totals(centred * residual)
            sums[1:] = np.einsum("i,i", terms, terms), sums[2] + np.sum(pairs * (level**2 - own))
    return sums


def _trend(sums: Floats) -> float:
    variance = max(sums[1:])
    return float(sums[0] / math.sqrt(variance)) if 1e-200 < variance < math.inf else 0.0


def run_checks(assignment: Assignment) -> list[Check]:
    """Of the shares, of independence or counts, and of balance between the arms."""
    found, names = _evidence(assignment), assignment.experiment.names
    if "own" in found:
        checks = list(found["own"])
    elif assignment.designs:
        checks = check_counts(Tally.of(found["counts"]), assignment.designs, assignment.estimated)
    else:
        checks = [] if assignment.estimated else _shares(found, names)
        if not any(check.fails for check in checks):  # a wrong propensity would trip the rest too
            checks += _independence(found["independence"], assignment)
    if any(check.fails and not check.spares_naive for check in checks):
        return checks
    for (_, kind, name), sums in (item for item in found.items() if item[0][0] == "balance"):
        strata = "finer strata" if names.strata else "strata="
        advice = (
            "Either it was made after the treatment, or the chance of treatment depends on it and "
            f"needs {strata} or each unit's own propensity."
        )
        seen = f"the {kind} {name!r} differs between treated and untreated units"
        checks.append(Check(f"balance of {name}", _trend(sums), seen, False, advice, BALANCE_ALARM))
    return checks


def _shares(found: dict[Any, Any], names: Names) -> list[Check]:
    checks, several = [], len(names.arms) > 2
    for arm, label in list(enumerate(names.arms))[1:]:
        seen, mean, variance, n = found["share", arm]
        # If clusters differ more than coins allow, so does the share; another check says so.
        clusters, squares, _ = found["independence"]
        excess = (squares - (seen - mean) ** 2 / variance) / (clusters - 1) if clusters > 1 else 1
        what = f"in the arm {label!r}" if several else "treated"
        checks.append(
            Check(
                f"share of {label}" if several else "treated share",
                count_z(seen, mean, variance) / math.sqrt(max(excess, 1)),
                f"{seen / n:.1%} of units were {what}, where {mean / n:.1%} is expected",
            )
        )
    if "ranks" in found:
        seen = (
            f"units with a higher propensity {names.propensity or names.strata!r} were not "
            "treated more often in step with it"
        )
        advice = "Check that the propensity is the chance of treatment."
        checks.append(
            Check("propensity ranks the units", _trend(found["ranks"]), seen, False, advice)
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
