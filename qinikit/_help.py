"""The arguments that public calls share: their types, and the one text of their help.

A call's docstring describes only the arguments that are its own. `documented` adds the rest.
"""

import inspect
import re
import textwrap
from collections.abc import Callable, Hashable, Iterable, Mapping, Sequence
from typing import Any, Literal, TypeAlias, TypeVar

import pandas as pd
from numpy.typing import ArrayLike

#: A pandas frame, or one of Polars, PyArrow or Dask.
Frame: TypeAlias = pd.DataFrame | Any
#: A column's name, or its values.
Column: TypeAlias = Hashable | ArrayLike
Columns: TypeAlias = Hashable | Sequence[Hashable]
#: A column or a number; or a dict with one for each arm or stratum.
Values: TypeAlias = Column | Mapping[Any, Any]

Method: TypeAlias = Literal[
    "auto", "regression", "anonymous", "additive", "beta", "fractional", "ipw", "naive",
    "beta=1", "beta=2", "beta=3", "beta=auto", "beta=mse",
]  # fmt: skip
Beta: TypeAlias = int | Literal["auto", "mse"] | None
Model: TypeAlias = Literal["mean", "ols", "logit", "poisson"] | Any
Ties: TypeAlias = Literal["group", "random"]
Missing: TypeAlias = Literal["raise", "drop_rows", "drop_clusters"]
Level: TypeAlias = Literal["unit", "cluster"] | None
Per: TypeAlias = Literal["cluster", "unit", "total"] | float
Interference: TypeAlias = Literal["exp_decay", "max", "product", "none"]
Over: TypeAlias = Literal["fraction", "budget"]

_SHARED = """
df : DataFrame
    One row for each unit, in pandas, Polars or PyArrow. It is not changed, and only the named
    columns are read. A Series or an array can stand in for a column's name.
formula : str, optional
    ``outcome ~ treat(..) + score(..) + cluster(..) + cost(..) + covariates``, in place of those
    keywords. A formula is run as code, so never take one from an untrusted source.
cluster : column name or list of them, optional
    The group within which units may affect each other, such as a buyer or a village. By default
    each row is its own cluster.
treatment : column name
    Which units the experiment treated.
outcome : column name
    What the treatment should increase. If lower is better, write ``-churn`` in a formula.
score : column name, UpliftModel or dict
    Units with a higher score are treated first. The score must not be fitted on these rows. With
    several arms, it is a dict of each arm's predicted effect over the control.
cost : column name, optional
    What treating each unit really cost, and 0 for untreated units. By default all cost the same.
treated : label, optional
    The value of `treatment` that means treated, where that is not plain (1/2, "A"/"B").
control : label, optional
    The value of `treatment` that means untreated, where that is not plain or there are several
    arms.
propensity : float, column name or dict, optional
    Each unit's probability of treatment in the experiment. A dict has one for each arm, or each
    stratum. By default it is the observed treated share.
estimator : str
    **Use "auto"**, which gives the narrowest interval that can be trusted. The default,
    "additive", assumes that effects add up. The others are "regression", "anonymous" (for field
    trials with few, large clusters), "ipw", "beta", "fractional" and "naive". ``"beta=2"`` is
    short for ``estimator="beta", beta=2``.
beta : int, "auto" or "mse", optional
    The highest order of interaction, for ``estimator="beta"``. "auto" steps up from 1 while the
    data call for it, and "mse" is the paper's rule.
n_points : int, optional
    The number of points after the origin: 100, or the number of units if that is smaller.
slots : int, optional
    The most units that a cluster has room to treat, such as the badges on a page. The policies are
    then "the top k of each cluster", and the curve has a point for each k up to this.
max_budget : float
    With no `cost`, the budget per cluster of treating all.
covariates : column name or list of them, optional
    Columns that were known before treatment. They turn on cross-fitted augmentation, which
    narrows the intervals.
model : {"mean", "ols", "logit", "poisson"} or scikit-learn model, optional
    The outcome model for augmentation. With covariates, the default is logit for a 0/1 outcome,
    and otherwise least squares. "mean" only subtracts the mean outcome.
folds : int
    The number of folds for cross-fitting. A fold holds whole clusters.
ties : {"group", "random"}
    What to do where a point splits equal scores: flip one coin for each cluster and average over
    it exactly, or put the tied units in a seeded random order.
missing : {"raise", "drop_rows", "drop_clusters"}
    What to do with missing values: refuse them, or drop their rows, or drop their whole clusters.
level : float
    The confidence level of all intervals.
seed : int
    Sets every random draw, so that the same call always gives the same result.
design : Design or dict, optional
    One of `qinikit.designs`, if the units were not treated independently of each other. A dict
    has one for each stratum.
saturation : column name, optional
    The treated share that each cluster drew. The design is then read from the data.
strata : column name or list of them, optional
    Groups that each had their own propensity or design, such as the weeks of a ramp-up.
expected_cost : float, column name or dict, optional
    What treating a unit would cost, known beforehand. Units are then ranked by score per cost.
    It also gives the budget, unless `cost` gives the real one.
weights : column name, optional
    Sampling weights, which must be the same for all rows of a cluster.
outcome_per : {"unit", "cluster"}, optional
    "cluster" if the outcome is the cluster's total, repeated on its rows or given on one of them.
unit : column name, optional
    The id of a unit, such as a listing, that was randomised once and is shown in many clusters.
eligible : column name, optional
    1 for the units that could be treated. The others' outcomes count, but they are not ranked.
per : {"cluster", "unit", "total"} or number
    The scale of gains and budgets. A number such as 1000 means per 1,000 clusters.
fraction : float, optional
    The share of units to treat, from 0 to 1.
budget : float, optional
    What to spend, on the scale of `per`. Give this or `fraction`.
truth : TrueCurve or DataFrame, optional
    A true curve, drawn as a dashed line. A frame needs `gain`, per cluster, and `fraction` or
    `budget`.
x : {"fraction", "budget"}
    What the horizontal axis shows.
"""
_SECTION = re.compile(r"(?ms)^Parameters\n-{10}\n(.*?)(?=^\w[\w ]*\n-{3,}$|\Z)")
_AFTER = re.compile(r"(?m)^\w[\w ]*\n-{3,}$|\Z")

Call = TypeVar("Call", bound=Callable[..., Any])


def entries(section: str) -> dict[str, str]:
    """Each argument's entry in a numpydoc section. An entry may name several arguments."""
    found = re.findall(r"(?m)^(\S[^:\n]*)(.*(?:\n +.*)*)", section)
    return {name.strip(" *"): names + rest for names, rest in found for name in names.split(",")}


def own_entries(function: Callable[..., Any]) -> dict[str, str]:
    section = _SECTION.search(inspect.cleandoc(function.__doc__ or ""))
    return entries(section[1]) if section else {}


def _rewrapped(entry: str) -> str:
    """For a notebook's help, whose window is narrow."""
    head, _, text = entry.partition("\n")
    body = textwrap.wrap(" ".join(text.split()), 76, break_on_hyphens=False)
    return "\n    ".join([head, *body])


def documented(
    like: Callable[..., Any] | None = None, keywords: Iterable[str] = ()
) -> Callable[[Call], Call]:
    """Give a call's help an entry for every argument.

    An entry is the docstring's own, or else that of the call `like`, or else the shared one.
    `keywords` names the arguments that the call takes through ``**``.
    """

    def document(function: Call) -> Call:
        if function.__doc__ is None:  # Python was run with -OO
            return function
        known = entries(_SHARED) | (own_entries(like) if like else {}) | own_entries(function)
        names = [
            name
            for name, parameter in inspect.signature(function).parameters.items()
            if name != "self" and parameter.kind is not parameter.VAR_KEYWORD
        ]
        listed = dict.fromkeys(known[name] for name in [*names, *keywords])
        section = "\n".join(["Parameters", "-" * 10, *map(_rewrapped, listed)])
        text = _SECTION.sub("", inspect.cleandoc(function.__doc__))
        end = _AFTER.search(text).start()  # type: ignore[union-attr]
        function.__doc__ = f"{text[:end].rstrip()}\n\n{section}\n\n{text[end:]}".rstrip()
        return function

    return document
