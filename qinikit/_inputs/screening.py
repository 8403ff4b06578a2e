"""Values that can be read, and yet are probably not what they seem.

Each could be honest, so each gets a warning that names the value and the fix. `SCREENS` lists them
in the order of causes: wrong ids spoil whatever is worked out by cluster, so they come first.
Every screen clears ordinary data with a glance or two, and only then looks closer.
"""

import math
import re
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from qinikit._arrays import Bools, Floats, Ints, Numbers
from qinikit._errors import Caution, listing
from qinikit._inputs import totals
from qinikit._inputs.clusters import one_per_cluster
from qinikit._inputs.columns import Column, floats_with_gaps, plain_label
from qinikit._inputs.missing_codes import is_code, stray_codes
from qinikit._inputs.request import Request
from qinikit._inputs.roles import Roles
from qinikit._inputs.rows import Rows
from qinikit._inputs.scope import aliases_in, arithmetic_parts, source_key
from qinikit._inputs.treatment import pooled_control_cautions
from qinikit._support import Option

LOOKALIKE_LABELS, PLACEHOLDER_ID = "lookalike labels", "placeholder id"
COUNTS_AS_WEIGHTS, CODE_FOR_MISSING = "counts as weights", "code for missing"
_PLACEHOLDER = re.compile(
    r"\W*(not ?set|not ?available|unknown|undefined|unassigned|missing|anonymous|guest|other"
    r"|none|null|nan|nat|n/?a|\\n)?\W*|0+(-0+)+|1970-01-01( 00:00:00)?"
)
#: A cluster stands out if it is this many times as large as the next: with a label such as 0 or
#: -1, and with any label.
_SIZE_RATIO_FOR_A_CODE, _SIZE_RATIO_FOR_ANY_LABEL = 5, 30
_COUNT_NAME = re.compile(r"(?i)cnt|count|freq|frequency|count\(.*\)")
#: These may also name a household's size, which is an honest weight.
_SIZE_NAME = re.compile(r"(?i)n|size|n_\w+|\w+_count")
#: Where this many pairs of equal rows are expected, there are none about once in 20,000 times.
_MIN_EXPECTED_PAIRS = 10
#: So many rows do not hold every combination of their values exactly once by chance.
_MIN_GROUPS = 10
#: A score is taken for a rank if this share of the clusters, of at least so many, have one first.
_MIN_SHARE_WITH_ONE_FIRST, _MIN_RANKED = 0.8, 20
_SAMPLE_ROWS = 5_000


@dataclass(frozen=True)
class Values:
    """What the screens look at: the rows that take part, and what was already worked out."""

    rows: Rows
    roles: Roles
    request: Request
    cluster: Ints  # (n,)
    sizes: Ints  # (N,)
    outcome: Floats  # (n,)
    treated: Bools | None = None  # a pilot has no treatment

    def columns(self, *roles: str) -> list[Column]:
        return [self.rows.columns[code] for role in roles for code in self.roles[role]]


def _ids_spelt_two_ways(values: Values) -> Iterator[Caution]:
    """Labels that differ only in case, outer spaces or type, or as 12, 12.0 and 0012 do."""
    for role, noun in (
        ("cluster", "clusters"),
        ("unit", "units"),
        ("strata", "strata"),
        ("by", "segments"),
    ):
        for column in values.columns(role):
            if column.labels is None or not (twins := _twins(column.labels)):
                continue
            tidy = ".astype(str).str.strip().str.lower()"
            how = "differ only in case, type or outer spaces"
            if len({str(label).strip().casefold() for label in twins}) > 1:
                tidy += r'.str.replace(r"^0+(?=\d)|,|\.0+$", "", regex=True)'
                how = "spell one number in different ways"
            finding = (
                f"The {role} {column.name} has labels that {how}, such as {listing(twins, 3)}. "
                f"They count as different {noun}."
            )
            advice = f"If they are the same, tidy them with {tidy}."
            yield Caution(LOOKALIKE_LABELS, finding, advice, column.name)


def _twins(labels: Numbers) -> list[Any]:
    # There may be millions of labels, and one long text is several times faster to work on.
    listed = labels.tolist()
    try:
        written, all_text = "\0".join(listed), True
    except TypeError:
        written, all_text = "\0".join(map(str, listed)), False
    text = written.casefold()
    if "." in text:
        text = re.sub(r"\.0+(?=\s*(?:\0|$))", "", text)
    if "," in text:
        text = re.sub(r",(?<=\d,)(?=\d{3}\b)", "", text)
    if all_text and text == written and text.split() == [text]:
        # Only leading zeros are left, and labels of one length cannot differ by those alone.
        padded = re.search(r"\x000[^\0]", f"\0{text}")
        if not padded or len(set(map(len, listed))) == 1:
            return []
    plain = [label.strip().lstrip("0") for label in text.split("\0")]
    if len(plain) != len(labels) or len(set(plain)) == len(plain):
        return []
    spellings = pd.Series(plain)
    first = spellings[spellings.duplicated() & (spellings != "")].min()
    return sorted(labels[(spellings == ("" if pd.isna(first) else first)).to_numpy()], key=repr)


def _placeholder_id(values: Values) -> Iterator[Caution]:
    """One label, such as "(not set)" or 0, under which many unrelated rows were filed."""
    sizes, usual = values.sizes, len(values.cluster) / len(values.sizes)
    if len(sizes) < 10 or sizes.max() <= 2 * usual:
        return
    large = np.flatnonzero(sizes > 2 * usual)
    for place, cluster in enumerate(large[np.argsort(-sizes[large], kind="stable")[:3]]):
        size, row = sizes[cluster], np.argmax(values.cluster == cluster)
        runner_up = np.partition(sizes, -2)[-2]
        ratio = size / runner_up if place == 0 else 1
        # Where sizes have a long tail anyway, the largest may honestly dwarf the next.
        alone = ratio >= _SIZE_RATIO_FOR_ANY_LABEL and runner_up <= 10 * np.median(sizes)
        for column in values.columns("cluster"):
            label = column.take(np.array([row])).written().tolist()[0]
            plain = plain_label(label)
            coded = isinstance(plain, int) and (plain <= 0 or is_code(plain))
            stands_out = alone or (coded and ratio >= _SIZE_RATIO_FOR_A_CODE)
            if stands_out or _PLACEHOLDER.fullmatch(str(plain)):
                finding = (
                    f"The label {label!r} of {column.name} makes one cluster of {size:,} rows, "
                    f"where a typical one has {np.median(sizes):,.0f}. If it stands for an unknown "
                    "id, unrelated rows count as one cluster, whose noise can swamp the rest."
                )
                advice = "In that case, leave its rows out."
                yield Caution(PLACEHOLDER_ID, finding, advice, f"{column.name} {label!r}")
                break


def _placeholder_unit(values: Values) -> Iterator[Caution]:
    """A unit may honestly be shown far more often than the rest, so only its label can tell."""
    for column in (column for column in values.columns("unit") if column.labels is not None):
        shown = np.bincount(column.values)
        label = column.take(np.array([np.argmax(column.values == shown.argmax())])).written()[0]
        if _PLACEHOLDER.fullmatch(str(plain_label(label))):
            finding = (
                f"The label {label!r} of {column.name} makes one unit of {shown.max():,} rows. If "
                "it stands for an unknown id, unrelated rows count as one unit."
            )
            advice = "In that case, give each of its rows an id of its own."
            yield Caution(PLACEHOLDER_ID, finding, advice, f"{column.name} {label!r}")


def _counts_as_weights(values: Values) -> Iterator[Caution]:
    """The output of a GROUP BY: whole weights, on rows of which no two are the same."""
    if not values.roles["weights"] or len(values.sizes) < len(values.cluster):
        return
    column, name = values.columns("weights")[0], str(values.roles.name("weights"))
    some = np.arange(min(len(values.cluster), _SAMPLE_ROWS))
    weights = floats_with_gaps(column.take(some), 0)
    if (weights % 1).any() or not np.ptp(weights):
        return
    keys = [values.rows.columns[code] for code in aliases_in(" ".join(values.rows.terms))]
    keys += values.columns("treatment", "score", "policy")
    # Matched pairs have one row for each arm by design.
    keys += [c for c in values.columns("strata") if 2 * len(pd.unique(c.values)) < len(c.values)]
    groups = pd.DataFrame({place: key.values[some] for place, key in enumerate(keys)})
    # With several metrics, the rows were grouped by them all.
    others = (values.rows.columns[code] for code in (*values.roles["metrics"], *values.roles["by"]))
    metrics = {f"metric {place}": other.values[some] for place, other in enumerate(others)}
    with_outcome = groups.assign(outcome=values.outcome[some], **metrics)
    one_row_each, coarse = not groups.duplicated().any(), 2 * groups.nunique().max() <= len(some)
    named_so = _COUNT_NAME.fullmatch(name) or (
        _SIZE_NAME.fullmatch(name) and coarse and not with_outcome.duplicated().any()
    )
    if not (
        (named_so and not values.roles["cluster"]) or any(map(_grouped, (groups, with_outcome)))
    ):
        return
    finding = (
        f"The weights {column.name} look like counts of rows, as a GROUP BY gives. They are read "
        "as sampling weights, so each row counts as one draw, and the intervals are far too wide."
    )
    advice = (
        f"If they are counts, leave them out and repeat the rows: df.loc[df.index.repeat(df"
        f"[{name!r}])]. The outcome must be among the columns that were grouped by."
    )
    if one_row_each and (coarse or (values.outcome[some] % 1).any()):
        advice = (
            "A group's mean or sum hides the outcome's spread, so do not repeat these rows: go "
            "back to one row for each unit."
        )
    yield Caution(COUNTS_AS_WEIGHTS, finding, advice, column.name)


def _grouped(frame: pd.DataFrame) -> bool:
    """Whether no two rows agree in all these columns, though many would if they were drawn."""
    if frame.duplicated().any():
        return False
    pairs = max(len(frame) * (len(frame) - 1) / 2, 1)
    counts = [frame[column].value_counts().to_numpy() for column in frame]
    expected = pairs * np.prod([count @ (count - 1) / 2 / pairs for count in counts])
    every_combination = len(frame) == math.prod(map(len, counts)) >= _MIN_GROUPS
    return bool(expected >= _MIN_EXPECTED_PAIRS or (every_combination and expected > 0))


def _codes_for_missing(values: Values) -> Iterator[Caution]:
    """A value such as -9 or 999, far from the rest of an outcome or a cost."""
    roles, columns = values.roles, values.rows.columns
    for code in roles["outcome"] + roles["cost"]:
        for column in [columns[source_key(a)] for a in arithmetic_parts(code)] or [columns[code]]:
            plain = column.labels is None and column.missing is None
            numbers = column.values if plain else floats_with_gaps(column, 0)
            if not (strays := stray_codes(numbers, values.treated)):
                continue
            others = numbers[~np.isin(numbers, strays)]
            finding = (
                f"Column {column.name} holds {listing(strays)}, while its other values run from "
                f"{others.min():g} to {others.max():g}. If that is a code for a missing answer, "
                "it is being counted as an amount."
            )
            advice = (
                f"In that case, make it missing with .replace({strays}, np.nan), and pass "
                'missing="drop_rows".'
            )
            yield Caution(CODE_FOR_MISSING, finding, advice, column.name)


def _repeated_total(values: Values) -> Iterator[Caution]:
    if values.request.outcome_per is None:
        name = str(values.roles.name("outcome"))
        yield from totals.repeated_cautions(name, values.outcome, values.cluster, values.sizes)


def _pooled_control(values: Values) -> Iterator[Caution]:
    scope = values.roles.scope
    for code in values.roles["treatment"]:
        # A comparison of sizes, as in price <= 18, itself says which units are the control.
        picks_labels = code not in scope.shown and not set("<>") & set(code)
        if picks_labels and ".between" not in code and len(used := aliases_in(code)) == 1:
            assert values.treated is not None
            source = values.rows.columns[source_key(used[0])]
            yield from pooled_control_cautions(scope.written(code), source, values.treated)


def _ranks_as_scores(values: Values) -> Iterator[Caution]:
    """A column of ranks. An expression, even +rank, shows that the user chose the direction."""
    roles = values.roles
    if values.treated is None or Option.THRESHOLDS in roles.options or roles.by_arm:
        return
    for code in (code for code in roles["score"] if code in roles.scope.shown):
        column, name = values.rows.columns[code], roles.scope.written(code)
        if column.labels is not None and len(column.labels) > values.sizes.max() * 2:
            continue  # text with so many values is no rank within clusters, and is slow to read
        score = column.values if column.labels is None else floats_with_gaps(column, 0)
        if where := _ranked(score, values):
            finding = (
                f"The score {column.name} looks like a rank: it runs {where}. The highest scores "
                "are treated first, so rank 1 is treated last."
            )
            term = name if name.isidentifier() else f"`{name}`"
            advice = (
                f"If rank 1 is the best, add a minus sign: score(-{term}). To keep this order, "
                f"write score(+{term})."
            )
            yield Caution("rank as score", finding, advice, column.name)


def _ranked(score: Numbers, values: Values) -> str:
    """How the score runs, if it is a rank. Ties and a few lost rows are allowed for."""
    if score.dtype.kind == "b" or (2 * score[:100] % 1).any():
        return ""
    low, high, sizes = score.min(), score.max(), values.sizes
    if low not in (0, 1) or high < 2:
        return ""
    several = sizes > 1
    if np.count_nonzero(several) >= _MIN_RANKED and high <= 2 * sizes.max():
        firsts = np.bincount(values.cluster[score == low], minlength=len(sizes))
        if np.mean(firsts[several] == 1) >= _MIN_SHARE_WITH_ONE_FIRST and (score == low + 1).any():
            return f"from {low:g} in each cluster"
    for n, what in ((len(score), "rows"), (len(sizes), "clusters")):
        if low == 1 and n >= _MIN_RANKED and 0.9 * n <= high <= 1.25 * n:
            each = score if what == "rows" else one_per_cluster(score, values.cluster)
            if each is not None and len(pd.unique(each)) >= 0.9 * n:
                return f"from 1 to {high:,.0f} over the {what}"
    return ""


def _constant_cost(values: Values) -> Iterator[Caution]:
    """A cost that was known beforehand, which a curve would estimate with needless noise."""
    roles, treated = values.roles, values.treated
    if treated is None or roles.ranked_by != "score" or not roles["cost"]:
        return
    if roles.options & {Option.EXPECTED_COST, Option.DASK}:
        return
    column = values.columns("cost")[0]
    for rows in (np.arange(min(len(treated), _SAMPLE_ROWS)), np.arange(len(treated))):
        paid = floats_with_gaps(column.take(rows), 0)[treated[rows]]
        if len(paid) and (np.ptp(paid) or not paid[0]):
            return
    finding = (
        f"The cost {column.name} is {paid[0]:g} for every treated unit. What a policy costs is "
        "then known exactly, but it is being estimated, which adds noise to every budget."
    )
    advice = f"Leave the cost out, and pass expected_cost={paid[0]:.12g}."
    yield Caution("constant cost", finding, advice, call={"expected_cost": float(paid[0])})


SCREENS: tuple[Callable[[Values], Iterator[Caution]], ...] = (
    _ids_spelt_two_ways,
    _placeholder_id,
    _placeholder_unit,
    _counts_as_weights,
    _codes_for_missing,
    _repeated_total,
    _pooled_control,
    _ranks_as_scores,
    _constant_cost,
)


def screen(values: Values) -> list[Caution]:
    return [caution for look in SCREENS for caution in look(values)]
