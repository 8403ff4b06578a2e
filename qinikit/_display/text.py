"""Summaries in plain text, which read the same in a notebook and in a terminal."""

import math
import re
import textwrap
from collections.abc import Iterable
from typing import Any

import pandas as pd

from qinikit._checking.assumptions import assumptions as rows_of
from qinikit._checking.assumptions import gain_at
from qinikit._checking.sensitivity import r_squared, variance_kept
from qinikit._deciding.decision import Decision
from qinikit._display.answer import Answer, answer, condition, quoted_fraction, safer, sentence
from qinikit._display.words import Words, capital, number, rule, with_span
from qinikit._errors import Caution
from qinikit._estimating.analysis import Analysis
from qinikit._estimating.cautions import why_unidentified
from qinikit._estimating.fit import Fit
from qinikit._inputs.experiment import Names

WIDTH = 80
NO_CURVE = "No valid curve: the data contradict the design"


class Text(str):
    """A string that shows itself without quotes."""

    __repr__ = str.__str__


def facts(pairs: Iterable[tuple[str, str]]) -> str:
    return "\n".join(
        textwrap.fill(text, WIDTH, initial_indent=f"{name:<14}", subsequent_indent=" " * 14)
        for name, text in pairs
    )


def table(frame: pd.DataFrame) -> str:
    return frame.to_string(index=False, float_format="{:.4g}".format, na_rep="")


def wrapped(lines: Iterable[str]) -> str:
    return "\n".join(textwrap.fill(line, WIDTH, break_on_hyphens=False) for line in lines)


def answer_text(found: Answer) -> str:
    frame, lines = found.table, []
    if len(frame):
        cells = [list(frame.columns), *frame.to_numpy().tolist()]
        widths = [max(map(len, column)) for column in zip(*cells, strict=True)]
        lines = ["  ".join(map(str.ljust, row, widths)).rstrip() for row in cells]
    return page(wrapped(found.lead), "\n".join(lines), wrapped(found.notes))


def page(*parts: str) -> Text:
    return Text("\n\n".join(part for part in parts if part))


def clusters(analysis: Analysis) -> str:
    name = analysis.names.cluster
    if name is None:
        return f"none named, so each of the {analysis.n_units:,} rows is its own cluster"
    least, most = min(analysis.sizes), analysis.largest
    span = f"{least:,} to {most:,}" if least < most else f"{most:,}"
    units = f"{analysis.n_units:,} units" if most > 1 else "no unit has a rival to correct for"
    return f"{analysis.n_clusters:,} ({name}) of size {span}; {units}"


def randomisation(analysis: Analysis) -> tuple[str, str]:
    design, names = analysis.assignment, analysis.names
    strata = f"each of {len(design.strata):,} strata ({names.strata})"
    if design.exact and not design.designs:
        return "Design", f"{analysis.request.design!r}, as given"
    if designs := design.designs:
        text = repr(designs[0]) if len(designs) == 1 else f"one for {strata}"
        text += f", read from {names.saturation}" if design.estimated else ", as given"
        if any(design.fixed for design in designs):
            text += (
                ". Counts that miss their targets by a unit or two are accepted as rounding or "
                "attrition"
            )
        return "Design", text
    low, high = analysis.propensities
    span = f"{low:.4g}" if low == high else f"{low:.4g} to {high:.4g}"
    span += " for any arm but the control" * (len(names.arms) > 2)
    if design.estimated:
        where = f"in {strata}" if design.strata else "(none was given)"
        return "Propensity", f"{span}, the observed treated share {where}"
    given = f"as given for {strata}" if design.strata else "as given"
    return "Propensity", f"{span}, " + (f"from {names.propensity}" if names.propensity else given)


def data_facts(analysis: Analysis) -> list[tuple[str, str]]:
    names = analysis.names
    pairs = [("Clusters", clusters(analysis)), randomisation(analysis)]
    if names.cluster_outcome:
        pairs.append(("Outcome", f"{names.outcome} is each cluster's total"))
    if names.weights:
        pairs.append(("Weights", f"{names.weights}; the clusters stand for {analysis.weight:,.6g}"))
    return pairs + reading_facts(names)


def reading_facts(names: Names) -> list[tuple[str, str]]:
    """What reading the frame did to it."""
    (blank, rows, clusters), pairs = names.dropped, list(names.notes)
    if blank:
        pairs.append(("Skipped", f"{blank:,} empty rows"))
    if rows:
        whole = f" ({clusters:,} whole clusters)" if clusters else ""
        pairs.append(("Dropped", f"{rows:,} rows{whole} for missing values"))
    return pairs


def assumptions(fit: Fit) -> str:
    text = fit.estimator.assumption
    if fit.analysis.largest > 1:
        text += " Each cluster is here with all its units: split data by cluster, never by row."
    return f"{text} The {fit.analysis.names.ranked_by} was not fitted on these rows."


def method_facts(fit: Fit) -> list[tuple[str, str]]:
    pairs = [("Estimator", fit.estimator.title)]
    if fit.reason:
        pairs.append(("Chosen", f'by estimator="auto". {fit.reason}'))
    pairs.append(("Assumes", assumptions(fit)))
    if fit.choice is not None:
        how = (
            f'by beta="{fit.choice.rule}". The intervals treat β as fixed, and leave out any bias '
            "that the data could not detect, so they can be too narrow."
        )
        if fit.cost is not None:
            how += " The rule looks at the gain alone; diagnose() also tests the cost."
        pairs.append(("β chosen", how))
    return pairs + data_facts(fit.analysis)


def augmentation_facts(fit: Fit) -> list[tuple[str, str]]:
    response = fit.responses[0]
    if response.prior and response.model == "mean":
        return []
    if not fit.analysis.in_memory:
        return [("Augmentation", "centred")] * fit.augmented
    kept = variance_kept(fit)
    if fit.augmented:
        effect = f"saved {1 - kept:.0%}" if kept <= 1 else f"added {kept - 1:.0%}"
        text = (
            f"{response.model} model, {fit.analysis.request.folds} folds; out-of-fold R² "
            f"{r_squared(fit):.2f}; variance {effect}"
        )
        return [("Augmentation", text)]
    if kept < 0.5 and not fit.gain.intervals.poor_overlap:
        tip = f'model="mean" would save {1 - kept:.0%} of the variance by centring the outcome.'
        return [("Tip", f"Augmentation is off. {tip}")]
    return []


def warning_facts(cautions: Iterable[Caution]) -> list[tuple[str, str]]:
    return [("Warning", str(caution)) for caution in dict.fromkeys(cautions)]


def refusal(fit: Fit, heading: str) -> Text:
    """In place of a summary, where the data contradict the design."""
    pairs = [("Not valid", str(fit.cautions[0])), *warning_facts(fit.cautions[1:])]
    pairs += [("Estimator", fit.estimator.title), *data_facts(fit.analysis)]
    return page(f"No valid result. {heading}", facts(pairs))


def gaps(fit: Fit) -> str:
    identified = fit.gain.identified[1:]
    if identified.all():
        return ""
    return (
        f"{(~identified).sum():,} of the {len(identified):,} points are not identified, and have "
        f"no number. {why_unidentified(fit.analysis, fit.estimator)}"
    )


def curve_heading(fit: Fit) -> str:
    names = fit.analysis.names
    per_cost = f" per {names.expected_cost}" * bool(names.expected_cost)
    return f"Qini curve: gain in {names.outcome}, ranked by {fit.score_name}{per_cost}"


def _budget(fit: Fit) -> str:
    names = fit.analysis.names
    text = f"uniform cost, {fit.analysis.request.max_budget:g} for treating all"
    if names.cost:
        text = f"estimated from {names.cost}, under the same assumption"
    elif fit.known_cost:
        text = (
            f"known, from {names.expected_cost}"
            if names.expected_cost
            else "1 for each unit treated"
        )
    return text + "; a fraction is a share of the full expected spend" * fit.cuts.axis.by_spend


def curve_summary(fit: Fit) -> Text:
    if not fit.valid:
        return refusal(fit, curve_heading(fit))
    pairs = [*method_facts(fit), ("Budget", _budget(fit)), *augmentation_facts(fit)]
    pairs += [("Gaps", gaps(fit)) if gaps(fit) else ("Area", repr(fit.gain.area))]
    pairs += warning_facts(fit.cautions)
    rows = [
        {
            "fraction": d.fraction,
            "threshold": _threshold(d),
            "tie_share": d.tie_share,
            "budget": d.budget,
            "gain": d.estimate,
            "se": d.se,
            "lower": d.lower,
            "upper": d.upper,
        }
        for d in (gain_at(fit, fraction) for fraction in fit.steps)
    ]
    gains = pd.DataFrame(rows)
    legend = (
        f"Highest scores are treated first. Figures are per cluster, with "
        f"{100 * fit.analysis.request.level:g}% intervals."
    )
    gains = gains.drop(columns=["tie_share"] * bool((gains["tie_share"] == 1).all()))
    details = f"{curve_heading(fit)}\n{facts(pairs)}"
    return page(answer_text(answer(fit)), details, f"{legend}\n{table(gains)}")


def decision_text(fit: Fit, decision: Decision, per: Any) -> str:
    words, cost = Words.of(fit.analysis, per), decision.cost
    lines = [sentence(fit, decision, words)]
    if math.isnan(decision.estimate):
        lines.append(why_unidentified(fit.analysis, fit.estimator))
    elif fit.analysis.in_memory or "auto" in fit.memo:  # on Dask, that takes minutes
        lines[0] = f"{lines[0]} {safer(fit, decision, words)}".strip()
    if fit.reason and decision.includes_zero and decision.fraction:
        lines[0] += (
            f" sensitivity({decision.fraction:.3g}) has the gain under stronger assumptions."
        )
    how = f"The rule: treat {rule(decision)}."
    if decision.arms:
        given = list(decision.arms.items())[1:]
        how += f" That is {', '.join(f'{count:,.0f} units with {arm!r}' for arm, count in given)}."
    if cost is not None and fit.has_cost and not math.isnan(cost.estimate):
        spent = with_span(cost) if cost.upper > cost.lower else number(cost.estimate)
        how += f" It takes a budget of {spent}."
    return wrapped(
        [*lines, how] if decision.fraction and not math.isnan(decision.estimate) else lines
    )


def worded(fit: Fit, decision: Decision, per: Any) -> Decision:
    """The decision, which now prints as a sentence."""
    if fit.valid:
        object.__setattr__(decision, "_text", decision_text(fit, decision, per))
    return decision


def _threshold(decision: Decision) -> str:
    """As its rule prints it."""
    return re.findall(r"(?:of|above) (-?\d[\d.e+-]*)", decision.rule)[0]


def caption(fit: Fit, per: Any = "cluster") -> str:
    """The one line under a chart's title."""
    if not fit.valid:
        return "summary() says what the assignment looks like, and which call would work."
    words, premise = Words.of(fit.analysis, per), condition(fit).removeprefix(", ")
    line = capital(premise) if premise else "With no assumption on how units interfere"
    if any(row.used and row.contradicted for row in rows_of(fit)):
        line += ", which the data contradict"
    fraction = quoted_fraction(fit)
    if other := safer(fit, gain_at(fit, fraction, fit.scale(per)), words):
        return f"{line}. At {fraction:.0%}, {other.replace(' assumes less, and', '')}"
    if fit.cautions or gaps(fit):
        what = "the warning" if fit.cautions else "why points are missing"
        return f"{line}. See {what} in summary()."
    return f"{line}. The shading is the {100 * fit.analysis.request.level:g}% confidence interval."


def baseline_note(fit: Fit) -> str:
    if fit.estimator.order > 1 or fit.estimator.ridge or fit.analysis.largest == 1:
        return ""
    return (
        f"The {fit.estimator.title} estimator's random baseline is straight by assumption: it "
        'cannot see the curvature that interference causes. estimator="auto" can.'
    )
