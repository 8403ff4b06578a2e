"""Rows that had no draw of their own: copies of other rows, and units that come back."""

from collections.abc import Iterator

import numpy as np
import pandas as pd

from qinikit._arrays import Ints, Numbers
from qinikit._errors import listing
from qinikit._inputs.experiment import Experiment, arrays_in
from qinikit.designs._assignment import Assignment
from qinikit.designs._tally import Check

COPIES, OWN_COIN = "no row is a copy", "each row has its own coin"
#: How many rows are looked at: as a rule, and where another check has failed.
_ROWS, _THOROUGH_ROWS = 2**13, 2**17
_MAX_COLUMNS, _ROWS_FOR_DISTINCT = 20, 500
#: Where this many differences are expected, there are none about once in a million times.
_MIN_EXPECTED_DIFFERENCES = 14


def _descriptions(experiment: Experiment) -> dict[str, Numbers]:
    """What was known of each unit before the draw."""
    scores = zip(experiment.names.scores, experiment.scores, strict=True)
    columns = {name: arrays_in(score)[0] for name, score in scores}
    dummies = {name for category in experiment.categories.values() for name in category.dummies}
    columns |= {name: category.codes for name, category in experiment.categories.items()}
    columns |= {name: x for name, x in experiment.covariates.items() if name not in dummies}
    return dict(list(columns.items())[:_MAX_COLUMNS])


def _middle_rows(values: Numbers, most: int) -> Ints:
    """About `most` rows of middling values, with all the rows that tie with them."""
    if len(values) <= most:
        return np.arange(len(values))
    some = values[:: -(-len(values) // _ROWS) | 1]
    some, half = np.sort(some[some == some]), most / len(values) / 2
    if not len(some):
        return np.arange(0)
    low, high = (some[int(q * (len(some) - 1))] for q in (0.5 - half, 0.5 + half))
    return np.flatnonzero((low <= values) & (values <= high))


def _distinct(values: Numbers) -> int:
    return len(pd.unique(values[:: -(-len(values) // _ROWS_FOR_DISTINCT)]))


def _row_hashes(columns: list[Numbers], rows: Ints) -> Numbers:
    hashes = np.zeros(len(rows), np.uint64)
    for x in columns:
        bits = x[rows] if x.dtype.kind in "iu" else x[rows].astype(float).view(np.uint64)
        hashes = pd.util.hash_array(hashes + bits.astype(np.uint64))
    return hashes


def copied_rows(assignment: Assignment, thorough: bool) -> list[Check]:
    """Find rows that are copies, as after a join. They must agree far more than others do by
    chance.
    """
    experiment, names = assignment.experiment, assignment.experiment.names
    before = list(_descriptions(experiment).values())
    drawn = [experiment.drawn_arm, experiment.outcome]
    within = [experiment.cluster] if names.cluster else []
    key = (within or [max([*before, experiment.outcome], key=_distinct)])[0]
    most = _THOROUGH_ROWS if thorough else _ROWS
    rows = _middle_rows(key, most)
    if not 0 < len(rows) <= 4 * most:
        return []
    unit = _row_hashes(within + before, rows)
    order = np.argsort(unit)
    rows, tied = rows[order], np.diff(unit[order]) == 0
    if not tied.any():
        return []
    counts = np.bincount(pd.factorize(_row_hashes(within + before + drawn, rows))[0])
    clusters = len(pd.unique(experiment.cluster[rows])) if within else 1
    # Where a cluster's rows are all alike, its size is their count, and that says nothing.
    telling = len(counts) - clusters >= 2 * _MIN_EXPECTED_DIFFERENCES and not (
        names.cluster_outcome and assignment.assigns_whole_policies
    )
    if telling and np.gcd.reduce(counts) > 1:
        return [_copies(f"every row is there {'twice' if counts.max() == 2 else 'twice or more'}")]
    # Some rows only: units that their descriptions tell apart, and that never differ in the draw.
    n_units = len(rows) - np.count_nonzero(tied)
    if (
        len(counts) > n_units
        or not before
        or len(pd.unique(_row_hashes(before, rows))) < n_units / 2
    ):
        return []
    others = rows[np.append(True, ~tied)]
    others = others[np.argsort(experiment.cluster[others], kind="stable")] if within else others
    beside = np.diff(experiment.cluster[others]) == 0 if within else np.ones(n_units - 1, bool)
    # A unit that is shown twice has one coin, and so has a tie under thresholds.
    differ = np.diff(experiment.outcome[others]) != 0
    alike = np.diff(experiment.drawn_arm[others].astype(int)) == 0
    if thorough and within and not assignment.policy_trial:
        differ, alike = differ | ~alike, True
    pairs = beside & alike
    if (
        not pairs.any()
        or differ[pairs].mean() * np.count_nonzero(counts > 1) < _MIN_EXPECTED_DIFFERENCES
    ):
        return []
    return [_copies(f"about {1 - n_units / len(rows):.0%} of the rows are copies of others")]


def _copies(seen: str) -> Check:
    advice = (
        "A join on a key that repeats makes such rows. Keep one row for each unit, with "
        "df.drop_duplicates() on the columns that identify it."
    )
    return Check(COPIES, 99, seen, advice=advice)


def _samples(experiment: Experiment) -> Iterator[tuple[str, Ints, Numbers]]:
    """Each description, and then several together: its name, some rows, and their values."""
    columns = _descriptions(experiment)

    def some(values: Numbers) -> Ints:
        rows = _middle_rows(values, 2 * _ROWS)
        rows = rows[:: -(-len(rows) // (4 * _ROWS)) | 1]
        return np.random.default_rng(0).permutation(rows)  # the frame may be sorted by treatment

    distinct = {name: _distinct(values) for name, values in columns.items()}
    for name in (name for name in columns if distinct[name] > 2):
        rows = some(columns[name])
        yield repr(name), rows, columns[name][rows]
    # A visit's price may differ, where the user's age and town do not.
    coarse = [name for name in columns if distinct[name] < _ROWS_FOR_DISTINCT / 2]
    for names in {tuple(columns): None, tuple(coarse): None}:
        if len(names) > 1:
            rows = some(columns[max(names, key=lambda name: distinct[name])])
            yield (
                f"values of {listing(names)}",
                rows,
                _row_hashes([columns[k] for k in names], rows),
            )


def repeated_units(assignment: Assignment) -> list[Check]:
    """Whether a score or covariate that comes back in other clusters has the same treatment."""
    experiment, p = assignment.experiment, assignment.propensity
    for name, rows, values in _samples(experiment):
        order = np.argsort(values, kind="stable")
        tied = np.flatnonzero(values[order][1:] == values[order][:-1])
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
            where = ", also in other clusters" if experiment.names.cluster else ""
            seen = f"rows with the same {name} have the same treatment{where}"
            advice = (
                "If each unit, such as a listing, was randomised once and then shown many times, "
                'name its column: pass unit="listing", or add unit(listing) to the formula.'
            )
            return [Check(OWN_COIN, 99, seen, advice=advice)]
    return []
