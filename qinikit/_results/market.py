"""`simulate`, and the market that it returns."""

from collections.abc import Callable, Hashable, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from qinikit._errors import QiniError, between, no_unknown, one_of, whole
from qinikit._frames.column import Column, finite, to_column
from qinikit._frames.lookup import find
from qinikit._inputs.settings import read_settings
from qinikit._inputs.treatment import read_policy
from qinikit._simulator import truth
from qinikit._simulator.truth import OUTCOMES, TrueCurve, TrueValue
from qinikit._simulator.world import N_X, N_Z, Sample, World, by_size, draw
from qinikit._types import Floats, Numbers

COLUMNS = (
    *("buyer", "item", "treated", "bought", "cost", "profit", "price", "propensity", "score"),
    *(f"x{i + 1}" for i in range(N_X)),
    *(f"z{i + 1}" for i in range(N_Z)),
)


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
        """
        return self.frame(COLUMNS)

    def frame(self, columns: Sequence[str]) -> pd.DataFrame:
        """Some columns of `data`, without the time and memory for the rest."""
        names = [columns] if isinstance(columns, str) else columns
        built = {name: self._build(one_of("column", name, COLUMNS)) for name in names}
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

        def net_margin(treated: Any) -> Floats:
            return truth.margin_of(world, sample) - world.discount * treated

        recipes: dict[str, Callable[[], Numbers]] = {
            "buyer": lambda: np.repeat(np.arange(len(sizes)), sizes),
            "item": lambda: np.arange(sizes.sum()) - np.repeat(np.cumsum(sizes) - sizes, sizes),
            "treated": lambda: sample.treated.astype(np.int64),
            "bought": lambda: sample.bought.astype(np.int64),
            "cost": lambda: world.discount * price() * (sample.treated & sample.bought),
            "profit": lambda: price() * net_margin(sample.treated) * sample.bought,
            "price": price,
            "propensity": lambda: np.repeat(sample.propensity, sizes),
            "score": lambda: sample.lift * price() * net_margin(1) + 0.0,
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

        Returns
        -------
        ndarray
            One score for each row of `data`.
        """
        noise, score = between("noise", noise, 0, 1), self._build("score")
        rng = np.random.default_rng([*self._key, 2, whole("seed", seed, 0)])
        return (1 - noise) * score + noise * rng.uniform(score.min(), score.max(), len(score))

    def sample(self, n_buyers: int | None = None, seed: int = 1) -> "Market":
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
            untouched = "data" not in vars(self) and given in COLUMNS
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

    def true_curve(
        self,
        score: Hashable | ArrayLike = "score",
        n_points: int | None = None,
        *,
        outcome: str = "bought",
        cost: bool = True,
    ) -> TrueCurve:
        """The exact Qini curve of a score for these buyers, with ties as in ``ties="group"``.

        Parameters
        ----------
        score : column name or array
            A column of `data`, or one score for each of its rows.
        n_points : int, optional
            As for `qini`.
        outcome : {"bought", "profit"}
        cost : bool
            Whether `budget` is the true cost of the discounts, or just the fraction (faster).

        Returns
        -------
        TrueCurve
        """
        scores = finite(self._per_row("score", score))
        n_points = read_settings({"n_points": n_points}, len(scores), False).n_points
        outcome = one_of("outcome", outcome, OUTCOMES)
        return truth.true_curve(self._world, self._sample, scores, n_points, outcome, bool(cost))

    def true_value(self, policy: Hashable | ArrayLike, *, outcome: str = "bought") -> TrueValue:
        """The exact value, cost and gain of any policy, per buyer.

        Parameters
        ----------
        policy : column name or array
            1 for each row of `data` to discount, and 0 for the rest.
        outcome : {"bought", "profit"}
        """
        treats = read_policy(self._per_row("policy", policy))
        return truth.true_value(
            self._world, self._sample, treats, one_of("outcome", outcome, OUTCOMES)
        )

    def probabilities(self, policy: Hashable | ArrayLike) -> Floats:
        """The chance that each row's item is bought under a policy, given as for `true_value`."""
        sample = self._sample
        appeal = sample.base + read_policy(self._per_row("policy", policy)) * sample.lift
        for _, rows in by_size(sample.sizes):
            appeal[rows] = self._world.buys_each(appeal[rows])
        return appeal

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
    interference: str | Callable[[Floats], Floats] = "exp_decay",
    propensity: float | Callable[[Floats], Floats] = 0.5,
    seed: int = 0,
    *,
    temperature: float = 0.1,
    discount: float = 0.08,
    responder_share: float = 0.5,
    margin: float = 0.10,
    decay: float = 0.5,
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
    propensity : float or callable
        Each item's chance of a discount. A function takes the buyers' covariates, (buyers, 12),
        and returns one chance for each buyer.
    seed : int
        Sets the world (the matrices Ω) and this sample from it.
    temperature : float
        Of the softmax. The lower it is, the more surely the buyer takes the best item.
    discount : float
        As a share of the price. The lift in A is proportional to it.
    responder_share : float
        The share of items whose A a discount raises at all.
    margin : float
        The lowest margin, as a share of the price. An item's own is up to 0.05 higher.
    decay : float
        For "exp_decay".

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
    )
    return new_market(world, n_buyers, (seed, 1))


PARAMETERS = [
    *("n_buyers", "n_items", "interference", "propensity", "seed"),
    *("temperature", "discount", "responder_share", "margin", "decay"),
]
