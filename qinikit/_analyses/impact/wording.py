"""An impact in words: for the analyst, and as a memo. Nothing here works out a number."""

import math
from dataclasses import dataclass

import pandas as pd

from qinikit._analyses import about
from qinikit._analyses.about import Words
from qinikit._analyses.curve import wording
from qinikit._analyses.impact.changes import Change, Segment
from qinikit._analyses.memo import Memo, warnings_for_manager
from qinikit._core.intervals import Estimate, rescaled
from qinikit._display import charts, text
from qinikit._display.numbers import capital, code, end, interval, number, span, with_span
from qinikit._errors import Caution
from qinikit.estimators._rule import Estimator


@dataclass(frozen=True)
class Grounds:
    """What the figures rest on. Each mapping is by the name of a column."""

    estimators: dict[str, Estimator]
    premises: dict[str, Estimator]  # only of those that need one
    one_sided: bool
    undeclared: tuple[str, float, float] | None
    facts: list[tuple[str, str]]
    dropped: int  # rows, for missing values
    by_size: str  # how to allow for the clusters' sizes, where that would narrow the intervals much


@dataclass(frozen=True)
class ImpactFindings:
    policy: str | None  # the two policies' names; None to treat all, and to treat none
    versus: str | None
    changes: list[Change]
    by: str | None
    segments: list[Segment]
    words: Words
    grounds: Grounds
    cautions: tuple[Caution, ...]
    valid: bool

    @property
    def metrics(self) -> list[Change]:
        return [row for row in self.changes if not row.is_cost]

    @property
    def cost(self) -> Change | None:
        return next((row for row in self.changes if row.is_cost), None)

    @property
    def all_label(self) -> str:
        """What stands for all clusters, beside the segments."""
        taken = any(str(segment.label) == "all" for segment in self.segments)
        return f"all {self.words.clusters}" if taken else "all"


def switch(launch: ImpactFindings) -> str:
    """Such as "switching from `current` to `new`"."""
    everyone = f"treating all {launch.words.treatable}"
    if launch.versus is None:
        return everyone if launch.policy is None else f"the policy {code(launch.policy)}"
    new = everyone if launch.policy is None else code(launch.policy)
    return f"switching from {code(launch.versus)} to {new}"


def _than(launch: ImpactFindings) -> str:
    return "with none treated" if launch.versus is None else f"under {code(launch.versus)}"


def _scale(row: Change, words: Words) -> str:
    return "" if row.metric.is_ratio else f" {words.scale}"


def _is_clear(change: Estimate) -> bool:
    return not (math.isnan(change.estimate) or change.includes_zero)


def is_harm(row: Change) -> bool:
    """Whether a metric clearly moves the wrong way. Up is good, unless it had a minus."""
    return _is_clear(row.change) and (row.change.estimate > 0) == row.metric.lower_is_better


def _moves(row: Change, words: Words, with_level: bool = False) -> str:
    """Such as "decreases `returns` by 3 per 1,000 visits (1 to 5)". The change must be clear."""
    rises = row.change.estimate > 0
    size = row.change if rises else rescaled(row.change, -1)
    ends = f" ({interval(size) if with_level else span(size)})" * (size.lower < size.upper)
    amount = f"{number(size.estimate, size)}{_scale(row, words)}{ends}"
    return f"{'increases' if rises else 'decreases'} {code(row.metric.title)} by {amount}"


def _percent_of(row: Change) -> Estimate | None:
    return row.relative if math.isfinite(row.relative.upper) else None


def _main_sentences(launch: ImpactFindings) -> list[str]:
    row, words, what = launch.metrics[0], launch.words, switch(launch)
    name, change = code(row.metric.title), row.change
    if math.isinf(change.upper):
        return [f"These data cannot tell what {what} does to {name}, as its denominator may be 0."]
    if change.lower == change.upper == 0:
        return [f"{capital(what)} does not change {name} in any {words.cluster} of these data."]
    in_percent = wording.in_percent(_percent_of(row), words, _than(launch))
    if _is_clear(change):
        return [f"{capital(what)} {_moves(row, words, with_level=True)}.", in_percent]
    estimate = f"{number(change.estimate, change)}{_scale(row, words)} ({interval(change)})"
    unclear = f"{capital(what)} shows no clear effect on {name}."
    return [unclear, f"The estimated change is {estimate}.", in_percent]


def _listed(items: list[str]) -> str:
    return " and ".join(filter(None, [", ".join(items[:-1]), items[-1]]))


def _may_change(row: Change, words: Words) -> str:
    """A metric with no clear change, and how large a change the data still allow."""
    name, change = code(row.metric.title), row.change
    if not 0 < change.upper - change.lower < math.inf:
        return name
    if (share := _percent_of(row)) is None:
        return f"{name} (its change could be {span(change)}{_scale(row, words)})"
    low, high = (end(abs(100 * x), rescaled(share, 100)) for x in (share.lower, share.upper))
    return f"{name} (it could be {low}% less to {high}% more)"


def _other_sentences(launch: ImpactFindings) -> list[str]:
    """What else changes, with any harm first."""
    first, *others = launch.metrics
    harms = [_moves(row, launch.words) for row in others if is_harm(row)]
    rest = [
        _moves(row, launch.words) for row in others if _is_clear(row.change) and not is_harm(row)
    ]
    unclear = [_may_change(row, launch.words) for row in others if not _is_clear(row.change)]
    turn = "But it" if _is_clear(first.change) and not is_harm(first) else "It"
    also = "It also" if harms or _is_clear(first.change) else "It"
    return [
        f"{turn} {_listed(harms)}." if harms else "",
        f"{also} {_listed(rest)}." if rest else "",
        f"No clear change is shown in {_listed(unclear)}." if unclear else "",
    ]


def _or_in_percent(row: Change) -> str:
    if (share := _percent_of(row)) is None:
        return ""
    return f", or about {number(abs(100 * share.estimate), rescaled(share, 100))}%"


def _segment_sentences(launch: ImpactFindings) -> list[str]:
    """Where a metric gets worse, though it does not overall. The test allows for the number of
    segments (Bonferroni), as some one of many would seem to by chance."""
    alarm = (1 - launch.changes[0].change.level) / max(len(launch.segments), 1)
    said = []
    for segment in launch.segments:
        harms = [
            _moves(row, launch.words) + _or_in_percent(row)
            for row, of_all in zip(segment.changes, launch.metrics, strict=False)
            if is_harm(row) and not is_harm(of_all) and row.change.p_value < alarm
        ]
        if harms:
            said.append(f"In “{segment.label}”, it {_listed(harms)}.")
    return said


def _cost_sentences(launch: ImpactFindings) -> list[str]:
    cost, first, words = launch.cost, launch.metrics[0], launch.words
    if cost is None:
        return []
    if cost.change.lower == cost.change.upper == 0:
        return ["It costs the same."]
    name, returns = code(first.metric.title), first.per_cost
    if not _is_clear(cost.change):
        unknown = "" if returns is None else ", so the data cannot tell the return on the money"
        return [f"The cost changes by {with_span(cost.change)} {words.scale}{unknown}."]
    saves = cost.change.estimate < 0
    size = with_span(rescaled(cost.change, -1) if saves else cost.change)
    lines = [f"It costs {size} {'less' if saves else 'more'} {words.scale}."]
    if returns is not None and math.isfinite(returns.upper):
        each = "that is saved" if saves else "that is added"
        per_unit, verb = rescaled(returns, -1) if saves else returns, "changes"
        if _is_clear(per_unit):
            verb = "increases" if per_unit.estimate > 0 else "decreases"
            per_unit = rescaled(per_unit, math.copysign(1, per_unit.estimate))
        lines.append(f"For each unit of money {each}, {name} {verb} by {with_span(per_unit)}.")
    return lines


def _assumptions(launch: ImpactFindings) -> list[str]:
    grounds, lines = launch.grounds, []
    for premise in dict.fromkeys(grounds.premises.values()):
        said = wording.assumes(launch.words, premise, grounds.one_sided and bool(premise.ridge))
        names = [code(name) for name, one in grounds.premises.items() if one is premise]
        is_general = len(names) == len(grounds.estimators)
        lines.append(said if is_general else f"For {_listed(names)}, t{said[1:]}")
    return [*lines, wording.by_chance(grounds.undeclared)]


def _cell(estimate: Estimate, unit: str = "") -> str:
    """A change with its sign, and its interval."""
    if math.isnan(estimate.estimate) and not math.isinf(estimate.se):
        return ""
    if math.isinf(estimate.upper):
        return "cannot tell"

    centre = number(estimate.estimate, estimate)
    centre = f"{'+' * (float(centre.replace(',', '')) > 0)}{centre}{unit}"
    low, high = (end(x, estimate) + unit for x in (estimate.lower, estimate.upper))
    return centre if estimate.lower == estimate.upper else f"{centre} ({low} to {high})"


def _change_cells(row: Change) -> dict[str, str]:
    return {"change": _cell(row.change), "in percent": _cell(rescaled(row.relative, 100), "%")}


def _without_blank_columns(rows: list[dict[str, str]]) -> pd.DataFrame:
    frame = pd.DataFrame(rows)
    return frame.loc[:, (frame != "").any()]


def table(launch: ImpactFindings) -> pd.DataFrame:
    before = "none treated" if launch.versus is None else launch.versus
    after = "all treated" if launch.policy is None else launch.policy
    if len({before, after, "metric", "change", "in percent"}) < 5 or len(before + after) > 26:
        before, after = "before", "after"

    def level(value: float, row: Change) -> str:
        return "" if math.isnan(value) else number(value, row.change)

    return _without_blank_columns(
        [
            {
                "metric": row.metric.title,
                before: level(row.versus, row),
                after: level(row.policy, row),
            }
            | _change_cells(row)
            for row in launch.changes
        ]
    )


def segment_table(launch: ImpactFindings, first_only: bool = False) -> pd.DataFrame:
    by = launch.by if launch.by not in (None, "metric", "change", "in percent") else "segment"
    return _without_blank_columns(
        [
            {str(by): str(segment.label), "metric": row.metric.title} | _change_cells(row)
            for segment in launch.segments
            for row in segment.changes[: 1 if first_only else None]
            if not segment.lacking
        ]
    )


def _table_note(launch: ImpactFindings) -> str:
    ratios = [row.metric.is_ratio for row in launch.changes]
    level = f"{100 * launch.changes[0].change.level:g}%"
    if all(ratios):
        return f"The brackets hold {level} intervals."
    but = ", except for the ratios" if any(ratios) else ""
    return f"Figures are {launch.words.scale}{but}. The brackets hold {level} intervals."


def _segment_notes(launch: ImpactFindings) -> list[str]:
    if not launch.segments:
        return []
    notes = ["The segments were not tested against each other, so read each one against 0 alone."]
    for segment in launch.segments:
        noun = launch.words.clusters if segment.n_clusters > 1 else launch.words.cluster
        label = f"“{segment.label}” ({segment.n_clusters:,} {noun})"
        unknown = [code(row.metric.title) for row in segment.changes if math.isnan(row.policy)]
        if segment.lacking:
            notes.append(f"{label} has no figures, as {segment.lacking.removesuffix('.')}.")
        elif unknown:
            notes.append(f"{label} is too thin to show {_listed(unknown)}.")
        elif any(row.widened for row in segment.changes):
            notes.append(f"{label} is thin, so its intervals were widened.")
    return notes


def _data_notes(launch: ImpactFindings) -> list[str]:
    grounds, words, notes = launch.grounds, launch.words, []
    if grounds.dropped:
        notes.append(
            f"{grounds.dropped:,} rows lacked some value, and are left out of every metric."
        )
    if grounds.by_size:
        notes.append(
            f"The {words.clusters} differ much in size, which makes their totals noisy. If the "
            f"treatment cannot add rows, {grounds.by_size} for narrower intervals."
        )
    return notes


def _method_facts(grounds: Grounds) -> list[tuple[str, str]]:
    titles = {name: estimator.title for name, estimator in grounds.estimators.items()}
    used = ", ".join(f"{title} for {code(name)}" for name, title in titles.items())
    only, *others = set(titles.values())
    tests = "Each interval holds for itself; none is adjusted for the number of rows in a table."
    return [("Estimator", used if others else only), ("Intervals", tests), *grounds.facts]


def summary(launch: ImpactFindings) -> text.Text:
    if not launch.valid:
        return text.page(
            text.headline(wording.no_result(launch.cautions)),
            text.facts([("Not valid", str(launch.cautions[0]))]),
            text.facts([*about.warning_facts(launch.cautions[1:]), *launch.grounds.facts]),
        )
    lead = [*_main_sentences(launch), *_other_sentences(launch), *_segment_sentences(launch)]
    lead += [*_cost_sentences(launch), *_assumptions(launch)]
    if launch.cautions:
        lead.append(f"Read the warning{'s' * (len(launch.cautions) > 1)} below first.")
    return text.page(
        text.headline(*lead),
        text.table(table(launch), _table_note(launch), left=True),
        text.table(segment_table(launch), left=True),
        text.wrapped([*_segment_notes(launch), *_data_notes(launch)]),
        text.facts(about.warning_facts(launch.cautions)),
        text.folded("The data and the method", text.facts(_method_facts(launch.grounds))),
    )


def _title(launch: ImpactFindings) -> str:
    """What the data support. Whether a gain is worth its cost is the reader's to judge."""
    first, *others = launch.metrics
    what, name = switch(launch), code(first.metric.title)

    def moves(rows: list[Change]) -> str:
        verbs = ("increases" if row.change.estimate > 0 else "decreases" for row in rows)
        return _listed(
            [f"{v} {code(row.metric.title)}" for v, row in zip(verbs, rows, strict=True)]
        )

    harms = [row for row in others if is_harm(row)]
    # A ratio such as a return rate may well be bad when it rises, even where nobody said so.
    rises = [r for r in others if r.metric.is_ratio and _is_clear(r.change) and r.change.lower > 0]
    if is_harm(first):
        return f"Do not go ahead: {what} {moves([first, *harms])}"
    if not _is_clear(first.change):
        harm = f", and it {moves(harms)}" if harms else ""
        return f"Nothing shows that {what} improves {name}{harm}"
    if harms:
        return f"Weigh a gain against a harm: {what} {moves([first])}, but {moves(harms)}"
    if _segment_sentences(launch):
        return f"{capital(what)} {moves([first])} overall, but does harm in a segment"
    if rises or (first.metric.is_ratio and not first.metric.lower_is_better):
        return f"{capital(what)} {moves([first, *rises])}"
    worth = ", if it is worth the cost" if launch.cost and launch.cost.change.upper > 0 else ""
    return f"Go ahead{worth}: {what} {moves([first])}"


def memo(launch: ImpactFindings, chart: charts.Spec) -> Memo:
    warnings = warnings_for_manager(launch.cautions)
    if not launch.valid:
        why = (
            "The treatment was not assigned as was declared, so there is no figure to act on. Ask "
            "the analyst to find out how it was assigned."
        )
        return Memo("These data cannot support a decision yet", [why], warnings=warnings)
    rests_on = " ".join(filter(None, _assumptions(launch)))
    independent = f"This assumes only that {launch.words.clusters} do not affect each other."
    facts = " ".join(
        f"{name}: {fact.removesuffix('.')}." for name, fact in _method_facts(launch.grounds)
    )
    # All the segments' rows would not fit one sheet.
    crowded = len(launch.segments) * len(launch.changes) > 16
    return Memo(
        _title(launch),
        brings=[
            " ".join(filter(None, part(launch)))
            for part in (_main_sentences, _other_sentences, _segment_sentences)
        ],
        costs=[" ".join(_cost_sentences(launch))],
        chart=chart,
        table_note=_table_note(launch),
        table=table(launch).rename(columns=capital),
        rests_on=rests_on or independent,
        warnings=warnings,
        for_analyst=[facts, " ".join([*_segment_notes(launch), *_data_notes(launch)])],
        analyst_table=segment_table(launch, first_only=crowded) if launch.segments else None,
    )
