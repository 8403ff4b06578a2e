"""Why values are missing. Dropping the rows is right only if nothing else explains the blanks."""

import ast
from collections.abc import Callable, Mapping
from dataclasses import dataclass

import numpy as np

from qinikit._arrays import Bools, Ints
from qinikit._errors import Caution, listing
from qinikit._inputs import totals
from qinikit._inputs.columns import Column, floats_with_gaps, hold_numbers
from qinikit._inputs.roles import Roles
from qinikit._inputs.scope import aliases_in, arithmetic_parts, source_key
from qinikit._inputs.treatment import labels_in, names_a_control

UNDEFINED_RATIO, BLANK_FOR_NONE = "undefined ratio", "blank for none"
MERGED_CELLS, BLANK_ARM, TOTAL_GIVEN_ONCE = "merged cells", "blank arm", "total given once"
DROP = (
    'Fill them in, or pass missing="drop_rows" to drop those units or missing="drop_clusters" to '
    "drop their whole clusters."
)
#: Where the user asked to drop them, fewer blanks than this share of the rows get no warning.
_MIN_SHARE_FOR_AN_ARM, _MIN_SHARE_FOR_NONE = 0.05, 0.1


@dataclass(frozen=True)
class Blanks:
    gaps: Mapping[str, Bools]  # by code, for the columns that have any
    columns: Mapping[str, Column]
    outcome: str  # its code
    roles: Roles
    cluster: Ints
    may_be_total: bool  # whether the call left open what the outcome is of


@dataclass(frozen=True)
class Cause:
    caution: Caution
    #: Whether it is likely enough to warn of, where the user asked to drop the rows.
    likely: bool = True
    #: Whether dropping the rows is still worth offering.
    may_drop: bool = False

    @property
    def fix(self) -> str:
        otherwise = f" If they are really unknown: {DROP[0].lower()}{DROP[1:]}"
        return f"{self.caution}{otherwise * self.may_drop}"


def _merged_cells(blanks: Blanks) -> Cause | None:
    """A value of the whole cluster that stands only on its first row, as in a spreadsheet."""
    roles, gaps = blanks.roles, blanks.gaps
    if not roles["cluster"]:
        return None
    later = np.append(False, np.diff(blanks.cluster) == 0)
    for code in (code for code in roles["cluster"] if code in gaps):
        labels = blanks.columns[code].values[~gaps[code]]
        if np.all(labels[1:] != labels[:-1]) and gaps[code].mean() >= 1 / 3:
            later = gaps[code]
    shared = ("cluster", "treatment", "saturation", "strata", "weights", "propensity", "score")
    merged = [
        blanks.columns[code].name
        for code in dict.fromkeys(code for role in shared for code in roles[role])
        if code in gaps and later.mean() >= 1 / 3 and gaps[code][later].all() and not gaps[code][0]
    ]
    if not merged:
        return None
    finding = (
        f"The value of {' and '.join(merged)} stands only on the first row of each group, as when "
        "a spreadsheet's cells are merged."
    )
    return Cause(Caution(MERGED_CELLS, finding, "Copy it down with .ffill() on those columns."))


def undefined_ratio(columns: Mapping[str, Column], roles: Roles) -> Caution | None:
    """The caution for an outcome such as `returned / ordered` that some rows leave undefined."""
    code = roles["outcome"][0]
    if "/" not in code or not arithmetic_parts(code):
        return None
    node, outcome = ast.parse(code.removeprefix("I"), mode="eval").body, columns[code]
    node = node.operand if isinstance(node, ast.UnaryOp) else node
    if not (isinstance(node, ast.BinOp) and isinstance(node.op, ast.Div)):
        return None
    above, below = (ast.unparse(side) for side in (node.left, node.right))
    divisors = [columns[source_key(alias)].written() for alias in aliases_in(below)]
    if not divisors or not np.all([divisor == 0 for divisor in divisors], axis=0).any():
        return None
    above, below = map(roles.scope.written, (above, below))
    finding = (
        f"The outcome {outcome.name} is undefined where {below!r} is 0. The treatment "
        "may change which rows those are, so dropping them can bias the gain."
    )
    advice = (
        f"Compare the ratio of the two totals, with df.qini.impact and the outcome ratio({above}, "
        f"{below})."
    )
    return Caution(UNDEFINED_RATIO, finding, advice)


def _ratio(blanks: Blanks) -> Cause | None:
    if blanks.outcome not in blanks.gaps:
        return None
    caution = undefined_ratio(blanks.columns, blanks.roles)
    return Cause(caution) if caution else None


def _blank_arm(blanks: Blanks) -> Cause | None:
    """The control's label was read as missing, or a join gave it none."""
    for code in (code for code in blanks.roles["treatment"] if code in blanks.gaps):
        column = blanks.columns[code]
        labels = sorted(labels_in(column), key=str)
        if any(map(names_a_control, labels)):
            continue
        finding = (
            f"The treatment {column.name} has only {listing(labels, 4)} beside its blanks, so the "
            "blanks may be the control arm."
        )
        filler = "0" if column.labels is None else '"control"'
        advice = (
            'If that arm is called "None" or "NA", read the file with keep_default_na=False; '
            f"after a left join, use .fillna({filler})."
        )
        likely = blanks.gaps[code].mean() >= _MIN_SHARE_FOR_AN_ARM
        return Cause(Caution(BLANK_ARM, finding, advice), bool(likely), len(labels) > 1)
    return None


def _blank_for_none(blanks: Blanks) -> Cause | None:
    """An amount that is never 0, as after a left join with a table of orders."""
    roles = blanks.roles
    for code in (blanks.outcome, *roles["cost"], *roles["eligible"]):
        column = blanks.columns[code]
        if code not in blanks.gaps or not (column.labels is None or hold_numbers(column.labels)):
            continue
        if column.labels is None and (column.values[:1_000] == 0)[~blanks.gaps[code][:1_000]].any():
            continue  # a glance clears most columns
        present = floats_with_gaps(column, np.nan)
        if (present == 0).any() or np.nanmin(present) < 0 < np.nanmax(present):
            continue
        once = code == blanks.outcome and _given_once(blanks)
        if once and np.bincount(blanks.cluster, ~blanks.gaps[code]).all():
            continue  # every cluster has its total, so no blank stands for none
        finding = (
            f"Column {column.name} is never 0, so a blank may mean none, as after a left join. "
            "Dropping those rows would hide any effect on whether there is one."
        )
        advice = "If a blank means none, use .fillna(0)"
        advice += ', and pass outcome_per="cluster" if it is the cluster\'s total.' if once else "."
        likely = blanks.gaps[code].mean() > _MIN_SHARE_FOR_NONE
        return Cause(Caution(BLANK_FOR_NONE, finding, advice), bool(likely), not once)
    return None


def _given_once(blanks: Blanks) -> bool:
    return blanks.may_be_total and totals.given_once(blanks.columns[blanks.outcome], blanks.cluster)


def _total_given_once(blanks: Blanks) -> Cause | None:
    if not _given_once(blanks):
        return None
    name = blanks.columns[blanks.outcome].name
    finding = (
        f"Each cluster has its outcome {name} on one row at most. If that is the cluster's total, "
        'pass outcome_per="cluster"; dropping the blank rows would give a wrong gain.'
    )
    plain = (
        f"The outcome {name} looks like a total for each cluster, but was read as each unit's "
        "own, and the units without one were dropped."
    )
    return Cause(Caution(TOTAL_GIVEN_ONCE, finding, plain=plain, call={"outcome_per": "cluster"}))


def _label_read_as_missing(blanks: Blanks) -> Cause | None:
    for code in blanks.roles["strata"] + blanks.roles["cluster"]:
        if code in blanks.gaps and blanks.columns[code].labels is not None:
            finding = f'If a label of {blanks.columns[code].name} is "NA" or "None",'
            advice = "read the file with keep_default_na=False."
            return Cause(Caution("blank label", finding, advice), likely=False, may_drop=True)
    return None


#: In the order of causes. The first that fits is the one that is named.
_CAUSES: tuple[Callable[[Blanks], Cause | None], ...] = (
    _merged_cells,
    _blank_arm,
    _ratio,
    _blank_for_none,
    _total_given_once,
    _label_read_as_missing,
)


def cause_of(blanks: Blanks) -> Cause | None:
    return next((cause for explain in _CAUSES if (cause := explain(blanks))), None)
