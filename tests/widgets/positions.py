"""Every widget as a lesson makes it, and every position of its controls."""

import base64
import re
from functools import partial

from ipywidgets import SelectionSlider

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


def moves(explorer, every=True):
    """Take each control through its other positions, and leave it at the last.

    Unless `every`, a slider stops only at its ends and its middle.
    """
    for control in explorer.controls.values():
        values = positions(control)
        if not every and isinstance(control, SelectionSlider):
            values = values[0], values[len(values) // 2], values[-1]
        for value in values:
            if value != control.value:
                yield partial(setattr, control, "value", value)


def assert_draws(name, every):
    explorer = WIDGETS[name]()
    assert all(control.description for control in explorer.controls.values())
    assert base64.b64decode(explorer._repr_mimebundle_()["image/png"]).startswith(b"\x89PNG")
    pictures = {explorer._picture.value}
    for move in moves(explorer, every):
        move()  # outside a kernel, an error in the callback is raised here
        assert "<img" in explorer._picture.value, explorer.sentence
        width = re.search(r' width="([\d.]+)"', explorer._narrow.value)[1]
        assert float(width) < 390
        assert " nan" not in explorer.sentence
        pictures.add(explorer._picture.value)
    assert len(pictures) > len(explorer.controls)
    for control in explorer.controls.values():
        control.value = positions(control)[0]
    assert explorer.sentence
