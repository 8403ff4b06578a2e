"""Widgets on what a curve is, why interference bends it, and what identifies it."""

import numpy as np

from qinikit._display import charts, theme
from qinikit._help import Interference
from qinikit._simulator.market import simulate
from qinikit._toys import assignments, one_buyer, ten_customers
from qinikit.widgets._explorer import Explorer, View, menu, slider, switch
from qinikit.widgets._parts import BLUE, OWN_COLOUR, PALE, against, bars, fits_on, truth_on


def threshold() -> Explorer:
    """Lower the threshold over a table of ten customers, and see the curve grow."""
    df = ten_customers()
    df["adds"] = df["bought"] * (4 * df["treated"] - 2)
    gains = np.append(0, df["adds"].cumsum()) / len(df)
    cells = df.astype(str).melt(ignore_index=False).reset_index(names="row")
    grid = {
        "x": {
            "field": "variable",
            "type": "nominal",
            "sort": None,
            "title": None,
            "axis": {"orient": "top", "labelAngle": 0},
        },
        "y": {"field": "row", "type": "ordinal", "axis": None},
    }

    def draw(cut: float) -> View:
        count = int((df["score"] >= cut).sum())
        shaded = cells.assign(colour=np.where(cells["row"] < count, "#BBDDF2", "white"))
        marks: list[charts.Spec] = [
            {"mark": {"type": "rect", "stroke": PALE}, "encoding": grid | OWN_COLOUR},
            {"mark": "text", "encoding": grid | {"text": {"field": "value"}}},
        ]
        table = charts.layers(
            marks, "The policy treats the blue rows", data=charts.records(shaded), width=280
        )
        points = [{"fraction": k / len(df), "gain": gains[k]} for k in range(count + 1)]
        line = {
            "mark": {
                "type": "line",
                "point": {"color": theme.COLOURS["naive"]},
                "color": theme.COLOURS["naive"],
            },
            "encoding": {
                "x": charts.axis("fraction", "Fraction treated", (0, 1)),
                "y": charts.axis("gain", "Extra purchases per customer", (0, 0.7)),
            },
        }
        curve = charts.layers([line], "The Qini curve so far", data={"values": points}, width=280)
        return {"hconcat": [table, curve]}, (
            f"At a threshold of {cut:g} the policy treats {count} of 10 customers. Their 'adds' "
            f"sum to {10 * gains[count]:g}, so the estimated gain is {gains[count]:g} per customer."
        )

    return Explorer(draw, cut=slider("Threshold", [k / 10 for k in range(10, -1, -1)], 0.7))


def cannibalisation() -> Explorer:
    """Discount one buyer's items one by one, and see where the purchases go."""
    before = one_buyer(np.zeros(3))

    def draw(**ticked: bool) -> View:
        discounts = np.array(list(ticked.values()))
        after = one_buyer(discounts.astype(float))
        values = dict(zip(ticked, after, strict=True)) | {"any item": after.sum()}
        colours = [*np.where(discounts, BLUE, "#999999"), "black"]
        chart = bars(
            values,
            "One buyer's purchases (discounted items in blue)",
            "Chance of purchase",
            (0, 0.5),
            colours,
        )
        if not discounts.any():
            return (
                chart,
                f"With no discount, the buyer buys something with chance {before.sum():.3f}.",
            )
        own, rest = (after - before)[discounts].sum(), (after - before)[~discounts].sum()
        return chart, (
            f"The discounted items gain {own:.3f}, and the others lose {abs(rest):.3f}. "
            f"The shop gains {own + rest:.3f}."
        )

    return Explorer(
        draw,
        **{item: switch(f"Discount the {item}") for item in ("hotel", "flat", "hostel")},
    )


def cluster_size() -> Explorer:
    """Show buyers more items, and see the usual curve leave the truth."""

    def draw(n_items: int, world: Interference) -> View:
        market = simulate(30_000, n_items, world)
        fits, truth = fits_on(market, ["naive"]), truth_on(market)
        naive, true = fits["naive"].gain.intervals.mean[-1], truth["gain"].iloc[-1]
        return against(fits, truth, "The usual curve against the truth", (0, 0.55)), (
            f"The naive estimator says that discounting everything gains {naive:.3f} purchases "
            f"per buyer. The truth is {true:.3f}."
        )

    worlds = ["product", "exp_decay", "max", "none"]
    return Explorer(
        draw, n_items=slider("Items per buyer", range(1, 9), 5), world=menu("World", worlds)
    )


def identification() -> Explorer:
    """Switch each assumption off, and see whether data still give the policy's value.

    Two kinds of buyer see three items; the expectation runs over all eight assignments.
    """
    policy, keenness = np.array([1.0, 0, 0]), (0.5, 1.5)
    truth = np.mean(keenness) * one_buyer(policy).sum()

    def draw(consistency: bool, exchangeability: bool, positivity: bool) -> View:
        seen = 0.0
        for keen, p in zip(keenness, (0.5, 0.5) if exchangeability else (0.3, 0.8), strict=True):
            rows, chances = assignments(3, p)
            if not positivity and keen > 1:  # keen buyers never get a discount
                chances = 1.0 * (rows.sum(axis=1) == 0)
            for w, chance in zip(rows, chances, strict=True):
                outcome = keen * one_buyer(w if consistency else w / 3).sum()
                seen += 0.5 * chance * (w == policy).all() / 0.5**3 * outcome
        values = {"True value of the policy": truth, "What the data give, on average": seen}
        chart = bars(
            values,
            "Policy: discount the hotel only",
            "Purchases per buyer",
            (0, 0.6),
            ["black", BLUE],
            width=380,
            height=140,
        )
        broken = {
            "The test's discounts were a third of the policy's.": consistency,
            "Keen buyers were treated more often, and this was not recorded.": exchangeability,
            "Keen buyers never got a discount, so none of them shows the policy.": positivity,
        }
        story = " ".join(text for text, holds in broken.items() if not holds)
        return chart, story or "All three assumptions hold, and the two numbers are equal."

    names = ("consistency", "exchangeability", "positivity")
    return Explorer(draw, **{name: switch(name.capitalize(), True) for name in names})
