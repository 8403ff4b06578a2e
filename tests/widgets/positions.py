"""Every widget as a lesson makes it, and every position of its controls."""

from functools import partial

import qinikit
from qinikit import widgets

THORNTON = "got ~ treat(any) + score(distvct) + cluster(villnum)"
MARKET = "bought ~ treat(treated) + score(score) + cluster(buyer) + cost(cost)"

WIDGETS = {name: getattr(widgets, name) for name in widgets.__all__ if name != "Explorer"} | {
    "budget": lambda: widgets.budget(qinikit.simulate(40_000, 4).data.qini(MARKET)),
    "explore": lambda: widgets.explore(
        qinikit.datasets.thornton_hiv(), THORNTON, propensity="propensity"
    ),
}


def positions(control):
    return list(getattr(control, "_options_values", (False, True)))


def moves(explorer):
    """Take each control through all its other positions, and leave it at the last."""
    for control in explorer.controls.values():
        for value in positions(control):
            if value != control.value:
                yield partial(setattr, control, "value", value)
