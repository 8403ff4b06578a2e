"""Units that were randomised alike are of one *lot*.

Where a lot is treated more often than the others, and also has a higher outcome or a larger effect,
a model that cannot tell the lots apart takes that for a bend in the response.
"""

from collections.abc import Mapping

import numpy as np

from qinikit._engine.part import Part
from qinikit._models.curves import knots, soft_steps
from qinikit._types import Floats, Numbers

#: Chances are read in steps of ⅛ in their log odds, up to this many steps each way.
_REACH = 100
_MOST_KNOTS = 9


def lots_of(part: Part) -> Numbers:
    """Each unit's lot as a small whole number, or one for all. Neighbours are randomised alike."""
    designs = part.blueprint.designs
    if designs:
        keys = [(float(np.dot(d.shares, d.chances)), repr(d)) for d in designs]
        place = {key: index for index, key in enumerate(sorted(set(keys)))}
        stratum = part.blueprint.stratum(part.experiment)
        return np.array([place[key] for key in keys], np.int32)[0 if stratum is None else stratum]
    chance = part.assignment.chance
    odds = np.clip(8 * (np.log(chance) - np.log1p(-chance)), -_REACH, _REACH)
    return np.round(odds + _REACH).astype(np.int16)


def count_lots(part: Part) -> dict[int, int]:
    lots = lots_of(part)
    if not lots.ndim:
        return {int(lots): len(part.experiment.cluster)}
    return {lot: n for lot, n in enumerate(np.bincount(lots).tolist()) if n}


def lot_steps(counts: Mapping[int, int]) -> Floats:
    """(steps, lots): ramps that tell the lots apart. There are none if all are alike."""
    lots = np.arange(max(counts) + 1)
    return np.reshape(soft_steps(lots, knots(counts, _MOST_KNOTS)), (-1, len(lots)))
