"""Draw the lessons' diagrams: python tutorials/source/diagrams.py"""

from itertools import product
from math import comb, exp
from pathlib import Path

FIGURES = Path(__file__).parents[1] / "figures"
BLUE, PALE, GREY = "#0072B2", "#DCECF7", "#EEEEEE"


def text(x, y, words, anchor="middle", size=14, more=""):
    lines = words.split("\n")
    top = y + 5 - 9 * (len(lines) - 1)
    return "".join(
        f'<text x="{x}" y="{top + 18 * i}" text-anchor="{anchor}" font-size="{size}" '
        f"{more}>{line}</text>"
        for i, line in enumerate(lines)
    )


def box(x, y, width, height, words="", fill=GREY, size=14, more=""):
    """Centred on (x, y)."""
    return (
        f'<rect x="{x - width / 2}" y="{y - height / 2}" width="{width}" '
        f'height="{height}" rx="6" fill="{fill}" stroke="#999"/>'
    ) + text(x, y, words, size=size, more=more)


def arrow(path, colour="#444"):
    return (
        f'<path d="{path}" fill="none" stroke="{colour}" stroke-width="1.6" '
        'marker-end="url(#tip)"/>'
    )


def item(x, y, treated, radius=13):
    fill = BLUE if treated else "white"
    return f'<circle cx="{x}" cy="{y}" r="{radius}" fill="{fill}" stroke="{BLUE}"/>'


def save(name, width, height, parts):
    tip = (
        '<marker id="tip" viewBox="0 0 10 10" refX="9" refY="5" markerWidth="6" '
        'markerHeight="6" orient="auto"><path d="M0 0L10 5L0 10z" fill="#444"/>'
        "</marker>"
    )
    (FIGURES / f"{name}.svg").write_text(
        f'<svg xmlns="http://www.w3.org/2000/svg" width="{width}" height="{height}" '
        f'viewBox="0 0 {width} {height}" font-family="sans-serif">\n<defs>{tip}</defs>'
        f'<rect width="100%" height="100%" fill="white"/>\n'
        + "\n".join(parts)
        + "\n</svg>\n",
        encoding="utf-8",
    )


def cluster():
    parts = []
    for index, treated in enumerate([(0, 1, 0), (1, 0, 0), (0, 0, 0)]):
        x = 125 + 235 * index
        parts += [box(x, 75, 210, 130, fill=PALE), text(x, 28, f"buyer {index + 1}")]
        for place, w in enumerate(treated):
            here = x + 70 * (place - 1)
            parts.append(item(here, 110, w, 17))
            if 1 in treated and not w:
                there = x + 70 * (treated.index(1) - 1)
                top = 90 - abs(there - here) // 2
                end = there + (8 if here > there else -8)
                parts.append(arrow(f"M{here} 92Q{(here + there) / 2} {top} {end} 92"))
    note = (
        "A box is a cluster, and a circle is a unit. Filled units are discounted.\n"
        "Sales move to them inside a box, and never from one box to another."
    )
    save("cluster", 720, 200, [*parts, text(360, 172, note)])


POLICY = (1, 0, 1)


def eight_ways(name, weight_of, note):
    """The weight that an estimator gives each way that three fair coins can fall."""
    parts = [text(55, 20, "policy"), text(430, 20, "the eight ways for three coins")]
    columns = [(55, POLICY)]
    columns += [(160 + 76 * i, w) for i, w in enumerate(product([0, 1], repeat=3))]
    for index, (x, way) in enumerate(columns):
        parts.append(box(x, 90, 50, 106, fill=PALE if weight_of(way) else "white"))
        parts += [item(x, 57 + 33 * row, w) for row, w in enumerate(way)]
        weight = str(weight_of(way)).replace("-", "−")
        parts.append(text(x, 162, weight if index else "weight"))
    save(name, 730, 210, [*parts, text(365, 192, note)])


def matches():
    note = "One way in eight matches, so a buyer who got it stands for eight."
    eight_ways("matches", lambda way: 8 if way == POLICY else 0, note)


def fractional():
    def weight_of(way):
        return 4 if way[0] == POLICY[0] and sum(way) == sum(POLICY) else 0

    note = "For the top item, two ways are right: they discount it and one other."
    eight_ways("fractional", weight_of, note)


def additive():
    def weight_of(way):
        return 1 + sum(1 if way[j] == POLICY[j] else -1 for j in range(3))

    note = "The weight rises in even steps with the number of items that match."
    eight_ways("additive", weight_of, note)


def shared_credit():
    parts = [
        box(85, 80, 150, 54, "the search drew\na high share", PALE),
        arrow("M160 70L248 40"),
        arrow("M160 90L248 120"),
        box(335, 35, 170, 44, "our hotel's badge"),
        box(335, 125, 170, 44, "a rival's badge"),
        arrow("M420 120L508 90"),
        box(585, 80, 150, 54, "the search's\ntotal rises", PALE),
    ]
    note = "Our badge does nothing here, yet it goes with a high total."
    save("shared_credit", 670, 195, [*parts, text(335, 175, note)])


def cross_fitting():
    parts = []
    for y, (seen, new) in ((45, "AB"), (125, "BA")):
        parts += [
            box(95, y, 170, 54, f"clusters of fold {seen}", PALE),
            arrow(f"M180 {y}H268"),
            text(224, y - 14, "fit"),
            box(340, y, 140, 54, f"model {seen}"),
            arrow(f"M410 {y}H508"),
            text(459, y - 14, "predict"),
            box(595, y, 170, 54, f"clusters of fold {new}", PALE),
        ]
    note = "No cluster is predicted by a model that has seen its coins."
    save("cross_fitting", 690, 200, [*parts, text(345, 180, note)])


def which_call():
    rows = [
        ("A coin for each unit", "propensity=0.5", "wide, on large clusters"),
        ("Each cluster drew a share", 'saturation="share"', "the best curve"),
        (
            "Each drew a threshold",
            "design=Thresholds([0, 0.2])",
            "proof, for one score",
        ),
        ("Each drew a count", "design=Counts([0, 1, 2])", "the top few, with slots="),
        ("Some clusters held out", "design=Holdout(0.2)", "a curve with a firm origin"),
        ("Whole clusters", "design=WholeClusters(0.5)", "only treating all"),
        ("An arm for each cluster", "design=WholeClusters({...})", "each arm, for all"),
        ("The same share, by count", 'estimator="naive"', "blind to interference"),
        ("It differed by region", 'add strata="region"', "as above, in each stratum"),
        ("It was ramped up", 'add strata="week"', "no trend taken for an effect"),
        (
            "One coin for each listing",
            'add unit="listing"',
            "intervals that count listings",
        ),
        ("Only some were eligible", 'add eligible="poor"', "spillover to the rest too"),
        ("I do not know", "df.qini.diagnose(...)", "what it looks like"),
    ]
    bold, code = 'font-weight="bold"', 'font-family="monospace"'
    parts = [
        box(62, 344, 112, 64, "How was it\nrandomised?", PALE, more=bold),
        text(518, 18, 'df.qini(formula, estimator="auto", …)', size=13, more=code),
        text(685, 18, "you get", "start", more=bold),
    ]
    for index, (design, call, result) in enumerate(rows):
        y = 56 + 48 * index
        parts += [
            arrow(f"M118 344H138V{y}H163"),
            box(265, y, 200, 36, design),
            arrow(f"M365 {y}H396"),
            box(518, y, 240, 36, call, PALE, more=code),
            arrow(f"M638 {y}H675"),
            text(685, y, result, "start"),
        ]
    save("which_call", 880, 663, parts)


def allowance():
    """A sketch: curves that differ only where a design has few buyers."""
    designs = {"Coins": [0.5], "Five shares": [0, 0.25, 0.5, 0.75, 1]}
    notes = [
        "Few buyers have none, so the curves\ndisagree there: a large allowance.",
        "Many buyers have none, so the curves\nagree there: a small allowance.",
    ]
    parts = []
    for panel, (name, shares) in enumerate(designs.items()):
        left, spread = 60 + 380 * panel, (42, 5)[panel]

        def place(k, bend=0, left=left, spread=spread):
            fan = bend * spread * (exp(-k / 1.1) + 0.4 * exp((k - 11) / 1.1))
            return left + 27 * k, 95 + 65 * exp(-k / 4) + fan

        for bend in (-1, -0.5, 0, 0.5, 1):
            points = (place(step / 4, bend) for step in range(45))
            line = " ".join(f"{x:.1f},{y:.1f}" for x, y in points)
            parts.append(f'<polyline points="{line}" fill="none" stroke="{BLUE}"/>')
        for k in range(12):
            chances = [comb(11, k) * p**k * (1 - p) ** (11 - k) for p in shares]
            share, (x, y) = sum(chances) / len(shares), place(k)
            radius = 22 * share**0.5
            parts += [
                f'<circle cx="{x}" cy="{y:.1f}" r="{radius:.1f}" fill="#444"/>',
                text(x, 230, str(k), size=12),
            ]
        parts += [
            f'<path d="M{left - 18} 70V216H{left + 312}" fill="none" stroke="#999"/>',
            text(left + 148, 14, name, more='font-weight="bold"'),
            text(left + 148, 46, notes[panel]),
            text(left + 148, 252, "Discounts that a buyer got, of 11"),
        ]
    turned = 'transform="rotate(-90 20 143)"'
    key = "A dot's area is its share of the buyers. All the blue curves fit them well."
    parts += [text(20, 140, "Her mean total", more=turned), text(390, 282, key)]
    save("allowance", 780, 300, parts)


if __name__ == "__main__":
    weights = (matches, fractional, additive)
    others = (cluster, shared_credit, cross_fitting, which_call, allowance)
    for draw in weights + others:
        draw()
