"""Summaries in plain text, which read the same in a notebook and in a terminal."""

import textwrap
from collections.abc import Iterable

import pandas as pd

from qinikit._analysis.decision import decide
from qinikit._analysis.fit import Fit
from qinikit._analysis.savings import variance_kept
from qinikit._inputs.experiment import Experiment

WIDTH = 80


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


def page(*parts: str) -> Text:
    return Text("\n\n".join(part for part in parts if part))


def clusters(experiment: Experiment) -> str:
    sizes = experiment.sizes
    if experiment.source.cluster is None:
        return f"none named, so each of the {len(sizes):,} rows is its own cluster"
    span = f"{sizes.min():,} to {sizes.max():,}" if sizes.min() < sizes.max() else f"{sizes[0]:,}"
    units = f"{sizes.sum():,} units" if sizes.max() > 1 else "no unit has a rival to correct for"
    return f"{len(sizes):,} ({experiment.source.cluster}) of size {span}; {units}"


def propensity(experiment: Experiment) -> str:
    p, source = experiment.propensity, experiment.source
    if source.propensity_estimated:
        return f"{p:.4g}, the observed treated share (none was given)"
    if isinstance(p, float):
        return f"{p:.4g}, " + (f"from {source.propensity}" if source.propensity else "as given")
    return f"{p.min():.4g} to {p.max():.4g}, from {source.propensity}"


def data_facts(experiment: Experiment) -> list[tuple[str, str]]:
    source = experiment.source
    pairs = [("Clusters", clusters(experiment)), ("Propensity", propensity(experiment))]
    if source.blank_rows:
        pairs.append(("Skipped", f"{source.blank_rows:,} empty rows"))
    if source.dropped_rows:
        whole = f" ({source.dropped_clusters:,} whole clusters)" if source.dropped_clusters else ""
        pairs.append(("Dropped", f"{source.dropped_rows:,} rows{whole} for missing values"))
    return pairs


def method_facts(fit: Fit) -> list[tuple[str, str]]:
    pairs = [("Estimator", fit.estimator.title), ("Assumes", fit.estimator.assumption)]
    if fit.choice is not None:
        how = (
            f'by beta="{fit.choice.rule}". The intervals treat β as fixed, and leave out any bias '
            "that the data could not detect, so they can be too narrow."
        )
        if fit.cost is not None:
            how += " The rule looks at the gain alone; diagnose() also tests the cost."
        pairs.append(("β chosen", how))
    return pairs + data_facts(fit.experiment)


def augmentation_facts(fit: Fit) -> list[tuple[str, str]]:
    kept, response = variance_kept(fit), fit.responses[0]
    if fit.augmented:
        effect = f"saved {1 - kept:.0%}" if kept <= 1 else f"added {kept - 1:.0%}"
        text = (
            f"{response.model} model, {fit.plan.settings.folds} folds; out-of-fold R² "
            f"{response.r_squared:.2f}; variance {effect}"
        )
        return [("Augmentation", text)]
    if kept < 0.5 and not fit.gain.spread.blind:
        tip = f'model="mean" would save {1 - kept:.0%} of the variance by centring the outcome.'
        return [("Tip", f"Augmentation is off. {tip}")]
    return []


def warning_facts(cautions: Iterable[str]) -> list[tuple[str, str]]:
    return [("Warning", caution) for caution in dict.fromkeys(cautions)]


def curve_heading(fit: Fit) -> str:
    return f"Qini curve: gain in {fit.experiment.source.outcome}, ranked by {fit.score_name}"


def curve_summary(fit: Fit) -> Text:
    source, settings = fit.experiment.source, fit.plan.settings
    budget = f"estimated from {source.cost}, under the same assumption"
    if source.cost is None:
        budget = f"uniform cost, {settings.max_budget:g} for treating all"
    pairs = [*method_facts(fit), ("Budget", budget), *augmentation_facts(fit)]
    pairs += [("Area", repr(fit.gain.area)), *warning_facts(fit.cautions)]
    points = [decide(fit, fraction, None, "cluster") for fraction in (0.1, 0.25, 0.5, 0.75, 1)]
    rows = [(d.fraction, d.threshold, d.budget, d.estimate, d.se, d.lower, d.upper) for d in points]
    columns = ["fraction", "threshold", "budget", "gain", "se", "lower", "upper"]
    legend = (
        f"Highest scores are treated first. Figures are per cluster, with "
        f"{100 * settings.level:g}% intervals."
    )
    gains = table(pd.DataFrame(rows, columns=columns))
    return page(curve_heading(fit), facts(pairs), f"{legend}\n{gains}")


def caption(fit: Fit) -> list[str]:
    """The short summary that stands under a chart's title."""
    method = fit.estimator.title + (", augmented" if fit.augmented else "")
    lines = [
        f"Estimator: {method}. Area: {fit.gain.area!r}.",
        f"Clusters: {clusters(fit.experiment)}. Propensity: {propensity(fit.experiment)}.",
    ]
    return lines + [f"Warning: {caution}" for caution in fit.cautions]


def baseline_note(fit: Fit) -> str:
    if fit.estimator.order > 1 or fit.experiment.sizes.max() == 1:
        return ""
    return (
        f"The {fit.estimator.title} estimator's random baseline is straight by assumption: it "
        'cannot see the bend that interference causes. estimator="beta" with beta=2 can.'
    )
