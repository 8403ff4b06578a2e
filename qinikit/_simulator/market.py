"""`simulate`, and the market that it returns."""

from __future__ import annotations

import inspect
from collections.abc import Callable, Hashable, Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any, Literal

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from qinikit._arrays import Floats, Ints, Numbers
from qinikit._core.ranking import upgrade_order
from qinikit._errors import QiniError, between, is_number, no_unknown, one_of, whole
from qinikit._help import Interference, documented
from qinikit._inputs.columns import Column, find, finite, to_column
from qinikit._inputs.request import DEFAULT_POINTS, Request
from qinikit._inputs.treatment import Arms, read_policy
from qinikit._simulator import truth
from qinikit._simulator.truth import OUTCOMES, TrueCurve, TrueValue
from qinikit._simulator.world import N_X, N_Z, Sample, World, draw, score_of
from qinikit.designs._design import Designs
from qinikit.designs._thresholds import Thresholds

COLUMNS = (
    *("buyer", "item", "treated", "bought", "cost", "profit", "price", "propensity", "score"),
    *(f"x{i + 1}" for i in range(N_X)),
    *(f"z{i + 1}" for i in range(N_Z)),
)


def columns_of(world: World) -> tuple[str, ...]:
    if isinstance(world.design, Thresholds):  # an item's chance then depends on its score
        return (*(name for name in COLUMNS if name != "propensity"), "fraction")
    drawn = next((design._column for design in world.designs.values()), "")
    more = [drawn] * (world.design is not None) + ["stratum"] * (
        set(world.designs) - {None} != set()
    )
    if len(world.arms) > 2:
        more += [
            "discount",
            *(f"{kind}_{arm}" for kind in ("lift", "cost") for arm in world.arms[1:]),
        ]
    return (*COLUMNS, *more)


@dataclass(frozen=True, eq=False, repr=False)
class Market:
    """One simulated experiment, and the truth behind it. Made by `simulate`."""

    _world: World
    _sample: Sample
    _key: tuple[int, ...]  # what seeded the sample

    @cached_property
    def data(self) -> pd.DataFrame:
        """One row for each item shown to each buyer.

        `buyer`, `item`, `treated`, `bought`, `cost` (the discount, if it was used), `profit`,
        `price`, `propensity`, `score`, the buyer's `x1` … `x12` and the item's `z1` … `z11`.

        A design adds `saturation` (`Thresholds` adds `fraction`, and `Counts` adds `count`), and
        strata add `stratum`.
        Several discounts add `discount`, in percent, and for each, say 10%, its `lift_10` in
        attractiveness and its expected `cost_10`.
        """
        return self.frame(columns_of(self._world))

    def frame(self, columns: Sequence[str]) -> pd.DataFrame:
        """Some columns of `data`, without the time and memory for the rest.

        Parameters
        ----------
        columns : list of str
            Their names.
        """
        names = [columns] if isinstance(columns, str) else columns
        built = {
            name: self._build(one_of("column", name, columns_of(self._world))) for name in names
        }
        return pd.DataFrame(built, copy=False).copy(deep=False)

    def _build(self, name: str) -> Numbers:
        world, sample = self._world, self._sample
        sizes = sample.sizes
        if name[0] == "x":
            return np.repeat(sample.x[:, int(name[1:]) - 1], sizes)
        if name[0] == "z":
            return sample.z[int(name[1:]) - 1].copy()

        def price() -> Floats:
            return truth.price_of(sample)

        rates = truth.rates_of(world)
        if name.startswith(("lift_", "cost_")):
            arm = [str(label) for label in world.arms].index(name[5:])
            if name.startswith("lift_"):
                return sample.lifts[arm].copy()
            return (
                rates[arm] * price() * truth.probabilities(world, sample, np.full(sizes.sum(), arm))
            )

        def net_margin(arm: Any) -> Floats:
            return truth.margin_of(world, sample) - rates[arm]

        recipes: dict[str, Callable[[], Numbers]] = {
            "buyer": lambda: np.repeat(np.arange(len(sizes)), sizes),
            "item": lambda: np.arange(sizes.sum()) - np.repeat(np.cumsum(sizes) - sizes, sizes),
            "treated": lambda: (sample.arm > 0).astype(np.int64),
            "bought": lambda: sample.bought.astype(np.int64),
            "cost": lambda: rates[sample.arm] * price() * sample.bought,
            "profit": lambda: price() * net_margin(sample.arm) * sample.bought,
            "price": price,
            "propensity": lambda: np.repeat(sample.propensity, sizes),
            "score": lambda: score_of(world, sample.z, sample.lift),
            "discount": lambda: np.array(world.arms)[sample.arm],
            "saturation": lambda: np.repeat(np.asarray(sample.saturation), sizes),
            "count": lambda: np.repeat(np.asarray(sample.saturation, np.int64), sizes),
            "fraction": lambda: np.repeat(np.asarray(sample.saturation), sizes),
            "stratum": lambda: np.repeat(
                pd.Series(list(world.designs)).to_numpy()[sample.stratum], sizes
            ),
        }
        return recipes[name]()

    def score(self, noise: float = 0.0, seed: int = 0) -> Floats:
        """The paper's score: each item's lift times its profit if discounted, blurred by noise.

        Parameters
        ----------
        noise : float
            The paper's ε. The score is (1 − ε)·S + ε·u, with u uniform over the range of S. At 0
            it is ``data["score"]``; at 1 it is pure noise.
        seed : int
            Sets the noise.

        Returns
        -------
        ndarray
            One score for each row of `data`.
        """
        noise, score = between("noise", noise, 0, 1), self._build("score")
        rng = np.random.default_rng([*self._key, 2, whole("seed", seed, 0)])
        return (1 - noise) * score + noise * rng.uniform(score.min(), score.max(), len(score))

    def sample(self, n_buyers: int | None = None, seed: int = 1) -> Market:
        """New buyers and a new experiment in the same world, say to test a model on.

        Parameters
        ----------
        n_buyers : int, optional
            By default, as many as here.
        seed : int
            Each seed gives its own sample, and none repeats the one from `simulate`.
        """
        n_buyers = len(self._sample.sizes) if n_buyers is None else n_buyers
        return new_market(self._world, n_buyers, (self._world.seed, 2, whole("seed", seed, 0)))

    def _per_row(self, role: str, given: Any) -> Column:
        """A column's name or one value for each row, in the sample's own order."""
        n, name = len(self._sample.base), f"given as {role}="
        if isinstance(given, Hashable) and not isinstance(given, pd.Series | tuple | range):
            untouched = "data" not in vars(self) and given in columns_of(self._world)
            name, given = (
                repr(given),
                self._build(str(given)) if untouched else find(self.data, given),
            )
        if np.ndim(given) != 1 or len(given) != n:
            raise QiniError(
                f"{role}= takes a column's name, or one value for each of the market's {n:,} "
                f"rows. It got the shape {np.shape(given)}."
            )
        series = pd.Series(given).sort_index()
        if not series.index.equals(pd.RangeIndex(n)):
            raise QiniError(
                f"The {role}'s index is not that of market.data, so its rows cannot be matched. "
                "If they are in the original order, pass .to_numpy()."
            )
        column = to_column(name, series)
        if column.missing is not None:
            raise QiniError(
                f"The {role} has {column.missing.sum():,} missing values. Fill them in."
            )
        return column

    @documented()
    def true_curve(
        self,
        score: Hashable | ArrayLike | Mapping[Any, Any] = "score",
        n_points: int | None = None,
        *,
        outcome: Literal["bought", "profit"] = "bought",
        cost: bool = True,
        expected_cost: Any = None,
    ) -> TrueCurve:
        """The exact Qini curve of a score for these buyers, with ties as in ``ties="group"``.

        Parameters
        ----------
        score : column name or array
            A column of `data`, or one score for each of its rows. With several discounts, a dict
            of those by arm.
        outcome : {"bought", "profit"}
            What the gain is in.
        cost : bool
            Whether `budget` is the true cost of the discounts, or else (faster) the expected cost
            or just the fraction.

        Returns
        -------
        TrueCurve
        """
        arms, n = Arms(self._world.arms), len(self._sample.base)
        if len(arms.labels) > 2 and not isinstance(score, Mapping):
            raise QiniError(f"With several discounts, score= is a dict by arm: {arms.labels[1:]}.")

        def by_arm(role: str, given: Any, offered: Any = (1,)) -> dict[int, Any]:
            if not isinstance(given, Mapping):
                given = {arms.labels[arm]: given for arm in offered}
            return {
                arms.code(label, f"{role}="): np.full(n, float(x))
                if is_number(x)
                else finite(self._per_row(role, x))
                for label, x in given.items()
            }

        scores = dict(sorted(by_arm("score", score).items()))
        costs = {} if expected_cost is None else by_arm("expected_cost", expected_cost, scores)
        if costs and not all(arm in costs and costs[arm].min() >= 0 for arm in scores):
            raise QiniError(
                "expected_cost= must be 0 or more in every row, for each arm with a score."
            )
        upgrades = upgrade_order(
            scores if isinstance(score, Mapping) else scores[1], costs, None, len(scores)
        )
        if not upgrades.total:
            raise QiniError("No item has an arm whose score is above 0, so none would be treated.")
        one_of("outcome", outcome, OUTCOMES)
        points = Request(n_points=n_points).n_points
        points = points or min(DEFAULT_POINTS, n)
        found = truth.true_curve(self._world, self._sample, upgrades, points, outcome, bool(cost))
        return TrueCurve(*found, outcome, (len(self._sample.sizes), n))

    def _arms_of(self, policy: Any) -> Ints:
        column, labels = self._per_row("policy", policy), self._world.arms
        return (read_policy(column) if len(labels) == 2 else Arms(labels).of(column)).astype(
            np.intp
        )

    def true_value(
        self, policy: Hashable | ArrayLike, *, outcome: Literal["bought", "profit"] = "bought"
    ) -> TrueValue:
        """The exact value, cost and gain of any policy, per buyer.

        Parameters
        ----------
        policy : column name or array
            1 for each row of `data` to discount, and 0 for the rest. With several discounts, each
            row's arm.
        outcome : {"bought", "profit"}
            What the value and the gain are in.
        """
        one_of("outcome", outcome, OUTCOMES)
        return TrueValue(
            *truth.true_value(self._world, self._sample, self._arms_of(policy), outcome)
        )

    @documented(like=true_value)
    def probabilities(self, policy: Hashable | ArrayLike) -> Floats:
        """The chance that each row's item is bought under a policy."""
        return truth.probabilities(self._world, self._sample, self._arms_of(policy))

    def __repr__(self) -> str:
        world, (fewest, most) = self._world, self._world.size_range
        items = fewest if fewest == most else f"{fewest} to {most}"
        kind = "your own" if callable(world.interference) else repr(world.interference)
        return (
            f"Market of {len(self._sample.sizes):,} buyers with {items} items, interference {kind}"
        )


def new_market(world: World, n_buyers: int, key: tuple[int, ...]) -> Market:
    n_buyers = whole("n_buyers", n_buyers, 1)
    return Market(world, draw(world, n_buyers, np.random.default_rng([*key, 1])), key)


def simulate(
    n_buyers: int = 20_000,
    n_items: int | tuple[int, int] = 5,
    interference: Interference | Callable[[Floats], Floats] = "exp_decay",
    propensity: float | Callable[[Floats], Floats] | Mapping[Any, float] = 0.5,
    seed: int = 0,
    *,
    temperature: float = 0.1,
    discount: float | tuple[float, ...] = 0.08,
    responder_share: float = 0.5,
    margin: float = 0.10,
    decay: float = 0.5,
    design: Designs = None,
    **misspelt: Any,
) -> Market:
    """Simulate a discount experiment in a marketplace whose items compete for buyers.

    Each item has an attractiveness A for its buyer, which a discount may raise. The buyer buys
    with chance η(A), and then picks one item by a softmax of A.

    Parameters
    ----------
    n_buyers : int
        The number of clusters.
    n_items : int or (int, int)
        Items shown to each buyer. A tuple draws each size evenly from that range, ends included.
    interference : {"exp_decay", "max", "product", "none"} or callable
        η. "max": the best item decides. "product": 1 − Π(1 − A). "exp_decay": the r-th best item
        adds ``decay**r`` of its A. "none": each item is bought on its own, with chance A. A
        function takes A as (buyers, items) and returns one chance for each buyer.
    propensity : float, callable or dict
        Each item's chance of a discount. A function takes the buyers' covariates, (buyers, 12),
        and returns one chance for each buyer. A dict makes strata, as for `design`.
    seed : int
        Sets the world (the matrices Ω) and this sample from it.
    temperature : float
        Of the softmax. The lower it is, the more surely the buyer takes the best item.
    discount : float or tuple
        As a share of the price. The lift in A is proportional to it. Several make several arms,
        which share the propensity equally.
    responder_share : float
        The share of items whose A a discount raises at all.
    margin : float
        The lowest margin, as a share of the price. An item's own is up to 0.05 higher.
    decay : float
        For "exp_decay".
    design : Design or dict, optional
        One of `qinikit.designs`, in place of the propensity. A dict has one for each stratum;
        the strata are equal slices of the buyers by `x1`.

    Returns
    -------
    Market

    Examples
    --------
    >>> import qinikit
    >>> market = qinikit.simulate(n_buyers=1_000, n_items=3, interference="max", seed=0)
    >>> market.data.shape
    (3000, 32)
    >>> market.true_curve().auc > market.true_curve(market.score(noise=1)).auc
    True
    """
    no_unknown(misspelt, PARAMETERS)
    seed = whole("seed", seed, 0)
    world = World(
        n_items,
        interference,
        propensity,
        temperature,
        discount,
        responder_share,
        margin,
        decay,
        seed,
        design,
    )
    return new_market(world, n_buyers, (seed, 1))


PARAMETERS = list(inspect.signature(simulate).parameters)[:-1]
