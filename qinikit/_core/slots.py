"""The policies "the top k of each cluster", as a ranking like any other.

A unit's priority is minus its place in its own cluster. One threshold on that treats the top k of
every cluster, so the engine needs only to be told where to cut.
"""

from dataclasses import replace

import numpy as np

from qinikit._arrays import Ints, Numbers
from qinikit._core.ranking import Axis, UpgradeOrder, break_ties, upgrades_of
from qinikit._errors import QiniError
from qinikit._inputs.experiment import Experiment
from qinikit.designs._assignment import Assignment


def places(priority: Numbers, cluster: Ints, slots: int) -> tuple[Ints, bool]:
    """Each unit's place in its cluster, from 0 for the highest up to `slots` for all that miss
    out; and whether a tie had a say in that."""
    n, falling, sizes = len(cluster), np.argsort(priority)[::-1], np.bincount(cluster)
    # One sort of (cluster, rank) packed into an integer is far cheaper than a lexsort.
    keys = cluster[falling].astype(np.int64) << n.bit_length() | np.arange(n)
    keys.sort()
    starts, found, tied = np.cumsum(sizes) - sizes, np.full(n, slots), False

    def unit_at(place: int, clusters: Ints) -> Ints:
        return falling[keys[starts[clusters] + place] & (1 << n.bit_length()) - 1]

    for place in range(slots):
        own = np.flatnonzero(sizes > place)
        found[units := unit_at(place, own)] = place
        more = sizes[own] > place + 1
        tied = tied or bool(
            (priority[units[more]] == priority[unit_at(place + 1, own[more])]).any()
        )
    return found, tied


def check_slots(assignment: Assignment, slots: int) -> None:
    experiment, largest = assignment.experiment, int(assignment.experiment.sizes.max())
    if experiment.names.cluster is None:
        raise QiniError("slots= treats the top units of each cluster. Name the cluster.")
    if slots > largest:
        units = "eligible units" if experiment.names.eligible else "units"
        raise QiniError(
            f"slots={slots}, but no cluster has more than {largest} {units}. Pass slots={largest}."
        )
    for design in assignment.designs:
        if slots > design._most:
            raise QiniError(
                f"slots={slots}, but {design!r} never treats more than {design._most} in a "
                "cluster, so these data cannot show what more would do. "
                f"Pass slots={design._most}."
            )


def slot_axis(experiment: Experiment, score: int, slots: int, seed: int) -> Axis:
    order = upgrades_of(experiment, score, False)
    place, tied = places(order.priority, experiment.cluster, slots)
    if tied:
        distinct = break_ties(order.priority, experiment.unit_order, seed)
        place = places(distinct, experiment.cluster, slots)[0]
    upgrades: UpgradeOrder = replace(order, priority=-place)
    amounts = np.append(0, np.cumsum(np.bincount(place, minlength=slots)[:slots]))
    if upgrades.mass is not None:
        amounts = upgrades._mass[amounts]
    return Axis(score, upgrades, upgrades.total, upgrades.mass is None, slots=amounts)
