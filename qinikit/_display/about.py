"""What every summary says of the experiment: its clusters, its design and any warnings."""

from collections.abc import Iterable

from qinikit._display.words import Words, code
from qinikit._errors import Caution
from qinikit._estimating.analysis import Analysis
from qinikit._inputs.experiment import Names


def clusters(analysis: Analysis) -> str:
    name = analysis.names.cluster
    if name is None:
        return f"none named, so each of the {analysis.n_units:,} rows is its own cluster"
    least, most = min(analysis.sizes), analysis.largest
    span = f"{least:,} to {most:,}" if least < most else f"{most:,}"
    units = f"{analysis.n_units:,} units" if most > 1 else "no unit has a rival to correct for"
    return f"{analysis.n_clusters:,} ({code(name)}) of size {span}; {units}"


def randomisation(analysis: Analysis) -> tuple[str, str]:
    design, names = analysis.assignment, analysis.names
    strata = f"each of {len(design.strata):,} strata ({code(names.strata or '')})"
    if design.exact and not design.designs:
        return "Design", f"{analysis.request.design!r}, as given"
    if designs := design.designs:
        text = repr(designs[0]) if len(designs) == 1 else f"one for {strata}"
        text += f", read from {code(names.saturation or '')}" if design.estimated else ", as given"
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
    return "Propensity", f"{span}, " + (
        f"from {code(names.propensity)}" if names.propensity else given
    )


def data_facts(analysis: Analysis) -> list[tuple[str, str]]:
    names = analysis.names
    pairs = [("Clusters", clusters(analysis)), randomisation(analysis)]
    if names.cluster_outcome:
        pairs.append(("Outcome", f"{code(names.outcome)} is each cluster's total"))
    if names.weights:
        pairs.append(
            ("Weights", f"{code(names.weights)}; the clusters stand for {analysis.weight:,.6g}")
        )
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


def warning_facts(cautions: Iterable[Caution]) -> list[tuple[str, str]]:
    return [("Warning", str(caution)) for caution in dict.fromkeys(cautions)]


def experiment(analysis: Analysis, words: Words) -> str:
    """The clusters and the design, in one sentence."""
    designs = analysis.assignment.designs
    least, most = min(analysis.sizes), analysis.largest
    sizes = f"{least:,} to {most:,}" if least < most else f"{most:,}"
    sample = f"{analysis.n_clusters:,} {words.clusters}"
    if most > 1:
        sample += f" of {sizes} {words.treatable}"
    low, high = analysis.propensities
    if analysis.assignment.policy_trial:
        drawn = analysis.assignment.policy_trial._in_words(words.cluster)
    elif analysis.assignment.several_arms:
        who = words.cluster if analysis.assignment.whole_clusters else "unit"
        drawn = f"each {who} drew one of {len(analysis.names.arms)} arms"
    elif len(set(designs)) > 1:
        drawn = f"each {words.cluster} drew its treated share, by the rule of its stratum"
    elif designs:
        drawn = designs[0]._in_words(words.cluster)
    else:
        chance = f"{low:.3g}" if low == high else f"{low:.3g} to {high:.3g}"
        drawn = f"each unit was treated with a probability of {chance}"
    return f"The experiment has {sample}, and {drawn}."
