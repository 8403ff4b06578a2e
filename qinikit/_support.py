"""The one table of which options do not go together, with the reason for each.

A call's options are checked as soon as they are known: most before any row is read, and the two
that only the rows show right after. The manual's table and the test of pairs are made from this.
"""

from collections.abc import Set
from dataclasses import dataclass
from enum import Enum

from qinikit._errors import QiniError
from qinikit._limits import MAX_DENSE_POINTS


class Option(Enum):
    """Each value names the option in a sentence. Code is in backticks."""

    # Estimators
    REGRESSION = '`estimator="regression"`'
    ANONYMOUS = '`estimator="anonymous"`'
    FRACTIONAL = '`estimator="fractional"`'
    NAIVE = '`estimator="naive"`'
    # Designs
    COINS = "`Coins`"
    SHARES = "a design that draws a share for each cluster"
    COUNTS = "`Counts`"
    WHOLE_ARMS = "`WholeClusters` with a dict of arms"
    SATURATION = "`saturation=`"
    THRESHOLDS = "`Thresholds`"
    DESIGN_BY_STRATUM = "a dict of designs"
    # Arguments
    COVARIATES = "`covariates=`"
    MODEL = 'a `model=` other than "mean"'
    MEAN = '`model="mean"`'
    WEIGHTS = "`weights=`"
    UNIT = "`unit=`"
    ELIGIBLE = "`eligible=`"
    COST = "`cost=`"
    EXPECTED_COST = "`expected_cost=`"
    MAX_BUDGET = "`max_budget=`"
    RANDOM_TIES = '`ties="random"`'
    SLOTS = "`slots=`"
    POINTS = "`n_points=`"
    MANY_POINTS = f"`n_points` above {MAX_DENSE_POINTS:,}"
    SCORE_BY_ARM = "a score for each of several arms"
    LEARNED_SCORE = "a model as the score"
    VALUES = "a Series or array in place of a column's name"
    CLUSTER_EXPRESSION = "an expression in `cluster(...)`"
    NO_RANKING = "`value` or `spillover`"
    IMPACT = "`impact`"
    DASK = "a Dask frame"
    # What only the rows show
    ARMS = "a treatment of several arms"
    CLUSTER_TOTAL = '`outcome_per="cluster"`'
    # What a curve can be asked for
    BINS = "`bins()`"
    BASELINE = "the random baseline"
    BOOTSTRAP = "`bootstrap()`"


#: The estimators that some option rules out, by name.
ESTIMATORS = {
    "regression": Option.REGRESSION,
    "anonymous": Option.ANONYMOUS,
    "fractional": Option.FRACTIONAL,
    "naive": Option.NAIVE,
}


@dataclass(frozen=True)
class Clash:
    """None of `these` goes with any of `those`."""

    these: tuple[Option, ...]
    those: tuple[Option, ...]
    why: str  # the reason, and what to do instead


class Unsupported(QiniError):
    """Two options that do not go together."""


_O = Option
CLASHES = (
    Clash(
        (
            *(_O.COVARIATES, _O.MODEL, _O.WEIGHTS, _O.UNIT, _O.ELIGIBLE, _O.THRESHOLDS),
            *(_O.EXPECTED_COST, _O.ARMS, _O.MANY_POINTS, _O.RANDOM_TIES, _O.SLOTS),
            *(_O.LEARNED_SCORE, _O.VALUES, _O.CLUSTER_EXPRESSION),
            *(_O.BASELINE, _O.BOOTSTRAP),
        ),
        (_O.DASK,),
        "It needs all the rows in one place. Leave it out; or take the columns that you need, or a "
        "sample of whole clusters, and `.compute()` them.",
    ),
    Clash(
        (_O.MEAN,),
        (_O.COVARIATES,),
        "The mean would ignore the covariates. Leave out one or the other.",
    ),
    Clash(
        (_O.MAX_BUDGET,),
        (_O.COST, _O.EXPECTED_COST, _O.SCORE_BY_ARM),
        "It is the cost of treating all when every unit costs the same. Leave it out, and read the "
        "curve with `curve.at(budget=...)`.",
    ),
    Clash(
        (_O.RANDOM_TIES,),
        (_O.SCORE_BY_ARM, _O.THRESHOLDS),
        "Ties are settled there by one coin for each cluster. Leave it out.",
    ),
    Clash(
        (_O.UNIT,),
        (_O.SHARES, _O.COUNTS, _O.WHOLE_ARMS, _O.SATURATION, _O.THRESHOLDS),
        "It is for units that were each randomised once, by a coin of their own. Pass that coin's "
        "probability as `propensity=`.",
    ),
    Clash(
        (_O.THRESHOLDS,),
        (_O.DESIGN_BY_STRATUM, _O.SATURATION),
        "One trial covers all the clusters. Pass one design.",
    ),
    Clash(
        (_O.THRESHOLDS,),
        (_O.ARMS, _O.EXPECTED_COST),
        "It needs one treatment, and the score that assigned it. To rank by value for money, "
        "assign with that ratio as the score. For what was paid, use `cost=`.",
    ),
    Clash(
        (_O.THRESHOLDS,),
        (_O.NO_RANKING,),
        "It tests one score's own thresholds. Use `df.qini(...)` on that score, and read it with "
        "`at(fraction=...)`; or use `df.qini.impact`, and name that score in `score=`.",
    ),
    Clash(
        (_O.COINS, _O.SHARES, _O.COUNTS, _O.SATURATION),
        (_O.ARMS,),
        "Either each unit draws its arm, with `propensity={arm: chance}`, or each cluster does, "
        "with `WholeClusters({arm: chance})`.",
    ),
    Clash(
        (_O.REGRESSION, _O.ANONYMOUS, _O.FRACTIONAL),
        (_O.ARMS,),
        'It counts the units of one treatment. Use `estimator="ipw"`, "beta", "additive" or '
        '"naive".',
    ),
    Clash(
        (_O.REGRESSION, _O.ANONYMOUS, _O.FRACTIONAL),
        (_O.THRESHOLDS,),
        'The trial tries too few patterns of treatment for it. Use `estimator="auto"`, which needs '
        "no assumption there.",
    ),
    Clash(
        (_O.ANONYMOUS, _O.FRACTIONAL),
        (_O.ELIGIBLE, _O.UNIT),
        'It takes each row to have a coin of its own. Use `estimator="auto"`.',
    ),
    Clash(
        (_O.NAIVE, _O.ANONYMOUS, _O.FRACTIONAL),
        (_O.CLUSTER_TOTAL,),
        'It needs each unit\'s own outcome, and that gives only the total. Use `estimator="auto"`.',
    ),
    Clash(
        (_O.BASELINE,),
        (_O.SCORE_BY_ARM,),
        "There is no one way to hand out arms at random. Compare the curve with one of scores that "
        "are the same for all units, such as each arm's average effect.",
    ),
    Clash(
        (_O.IMPACT,),
        (_O.SCORE_BY_ARM,),
        "It compares two policies of one treatment. Name that arm in `treated=` and `control=`, "
        "and give each policy as a column.",
    ),
    Clash(
        (_O.BINS,),
        (_O.SCORE_BY_ARM,),
        "A step of that curve moves units between arms, and does not treat a part of one ranking. "
        "Use `plot_arms()`, and `at(budget=[...])` for what each budget gains.",
    ),
    Clash(
        (_O.BOOTSTRAP,),
        (_O.THRESHOLDS, _O.UNIT),
        "A resample has other thresholds, and clusters that share a unit are not independent. Use "
        "`to_frame()` and `band()`.",
    ),
    Clash(
        (_O.COUNTS,),
        (_O.SATURATION,),
        "Its clusters draw a count, which the treatments themselves show. Leave the column out.",
    ),
    Clash(
        (_O.SLOTS,),
        (_O.POINTS, _O.MANY_POINTS),
        "The curve has one point for each number of slots. Leave `n_points` out.",
    ),
    Clash(
        (_O.SLOTS,),
        (_O.THRESHOLDS,),
        "That trial tests thresholds that all clusters share, and not the top few of each. Leave "
        "`slots` out, or run the next experiment with `Counts`.",
    ),
    Clash(
        (_O.SLOTS,),
        (_O.ARMS,),
        "It counts the units of one treatment. Leave `slots` out, and read the curve of all arms "
        "with `at(budget=...)`.",
    ),
    Clash(
        (_O.BOOTSTRAP,),
        (_O.SLOTS,),
        "A cluster's top units do not depend on the other clusters, so there is nothing to rank "
        "anew. Use `to_frame()` and `band()`.",
    ),
)


def clash_among(options: Set[Option]) -> tuple[Option, Option, str] | None:
    if Option.SCORE_BY_ARM in options:
        options = {*options, Option.ARMS}
    pairs = ((a, b, clash.why) for clash in CLASHES for a in clash.these for b in clash.those)
    return next((pair for pair in pairs if pair[0] in options and pair[1] in options), None)


def check(options: Set[Option], *more: Option) -> None:
    if found := clash_among({*options, *more}):
        first, second, why = found
        message = f"{first.value[0].upper()}{first.value[1:]} is not supported with {second.value}."
        raise Unsupported(f"{message} {why}".replace("`", ""))
