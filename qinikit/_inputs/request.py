"""A call's arguments, checked once. Each default stands here, and signatures refer to it."""

import math
from collections.abc import Mapping
from dataclasses import dataclass, fields
from typing import Any, get_args

from qinikit._errors import QiniError, between, no_unknown, one_of, whole
from qinikit._help import Level, Missing, Ties
from qinikit._limits import MAX_POINTS

#: A curve has this many points after the origin, or one for each unit if that is fewer.
DEFAULT_POINTS = 100


class _NoPrice(float):
    """The default `max_budget`. It is 1, and yet can be told from a 1 that the user gave."""


@dataclass(frozen=True, eq=False)
class Request:
    # What to read from the frame.
    formula: str | None = None
    cluster: Any = None
    treatment: Any = None
    outcome: Any = None
    score: Any = None
    policy: Any = None
    cost: Any = None
    expected_cost: Any = None
    weights: Any = None
    unit: Any = None
    eligible: Any = None
    covariates: Any = None
    treated: Any = None
    control: Any = None
    outcome_per: Level = None
    missing: Missing = "raise"
    # How the treatment was drawn.
    propensity: Any = None
    design: Any = None
    saturation: Any = None
    strata: Any = None
    # How to estimate.
    estimator: Any = "additive"
    beta: Any = None
    model: Any = None
    folds: int = 2
    level: float = 0.95
    seed: int = 0
    # Where the curve has its points.
    n_points: int | None = None
    slots: int | None = None
    max_budget: float = _NoPrice(1)
    ties: Ties = "group"

    def __post_init__(self) -> None:
        one_of("missing", self.missing, get_args(Missing))
        if self.outcome_per is not None:
            one_of("outcome_per", self.outcome_per, ("unit", "cluster"))
        checked = {
            "folds": whole("folds", self.folds, 2),
            "level": between("level", self.level, 0, 1, ends=False),
            "seed": whole("seed", self.seed, 0),
            "n_points": None if self.n_points is None else whole("n_points", self.n_points, 1),
            "slots": None if self.slots is None else whole("slots", self.slots, 1),
        }
        if has_price(self):
            checked["max_budget"] = between("max_budget", self.max_budget, 0, math.inf, ends=False)
        for name, value in checked.items():  # as plain ints and floats, whatever was given
            object.__setattr__(self, name, value)
        one_of("ties", self.ties, get_args(Ties))
        if self.n_points is not None and self.n_points > MAX_POINTS:
            raise QiniError(
                f"n_points={self.n_points:,} is past the limit of {MAX_POINTS:,}. A hundred points "
                "draw a smooth curve, and curve.at(...) is exact between them."
            )

    def without_columns(self) -> "Request":
        """What a result keeps. The other arguments may be arrays of the user's."""
        kept = ("design", "model", "folds", "level", "seed", "n_points", "max_budget", "ties")
        return Request(**{name: getattr(self, name) for name in (*kept, "slots")})

    @staticmethod
    def names(*without: str) -> list[str]:
        return [field.name for field in fields(Request) if field.name not in without]

    @staticmethod
    def of(arguments: Mapping[str, Any], *without: str) -> "Request":
        """The request for a user's keywords. `without` names those that this call does not take."""
        no_unknown(arguments, Request.names(*without))
        return Request(**arguments)

    @staticmethod
    def of_call(arguments: Mapping[str, Any]) -> "Request":
        """The request for the `locals()` of a call, whose `**misspelt` takes unknown keywords."""
        named = {name: given for name, given in arguments.items() if name not in ("df", "misspelt")}
        no_unknown(arguments["misspelt"], named)
        # `per` only scales the result, and `impact` reads the three others itself.
        others = ("per", "ratios", "versus", "by")
        return Request(**{name: given for name, given in named.items() if name not in others})


def has_price(request: Request) -> bool:
    """Whether the user said what treating all units costs."""
    return not isinstance(request.max_budget, _NoPrice)
