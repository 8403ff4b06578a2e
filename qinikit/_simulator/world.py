"""A marketplace: its constants, its buyers and items, and how a buyer chooses."""

import math
from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from qinikit._arrays import Bools, Floats, Ints
from qinikit._errors import QiniError, between, one_of, whole
from qinikit._limits import memory
from qinikit.designs._design import Coins, Design, as_design, drawn_from, treat
from qinikit.designs._thresholds import Thresholds

WORLDS = ("max", "product", "exp_decay", "none")
Interference = str | Callable[[Floats], Floats]
N_X, N_Z = 12, 11
_BYTES_PER_ROW = 450  # the full frame, and the arrays behind it


# From the items' attractiveness to the chance that each is bought.
#
# Arrays are (M, n): a column is a buyer.


def buys_any(appeal: Floats, interference: Interference, decay: float) -> Floats:
    """η: the chance that a buyer buys anything. With no interference, the expected number."""
    if interference == "max":
        return appeal.max(axis=0)
    if interference == "product":
        return 1 - (1 - appeal).prod(axis=0)
    if interference == "none":
        return appeal.sum(axis=0)
    by_buyer = appeal.T.copy()
    if interference == "exp_decay":
        by_buyer.sort(axis=1)
        return np.einsum("nm,m->n", by_buyer, decay ** np.arange(len(appeal), 0, -1))
    assert callable(interference)
    eta = np.asarray(interference(by_buyer), dtype=float)
    if eta.shape != (len(by_buyer),):
        raise QiniError(
            f"The interference function got an array of {by_buyer.shape[0]} buyers × "
            f"{by_buyer.shape[1]} items, and returned the shape {eta.shape}. It must return one "
            "chance for each buyer, as lambda a: a.max(axis=1) does."
        )
    if not ((eta >= 0) & (eta <= 1)).all():
        raise QiniError(
            f"The interference function η must return chances from 0 to 1, but they run from "
            f"{eta.min():.3g} to {eta.max():.3g}. Scale or clip them."
        )
    return eta


def shares(appeal: Floats, temperature: float) -> Floats:
    """Which item a buyer takes, given a purchase: the softmax."""
    weights = np.exp((appeal - appeal.max(axis=0)) / temperature)
    return weights / weights.sum(axis=0)


@dataclass(frozen=True, eq=False)
class World:
    """See `simulate`."""

    n_items: int | tuple[int, int]
    interference: Interference
    propensity: float | Callable[[Floats], Floats] | Mapping[Any, float]
    temperature: float
    discount: float | tuple[float, ...]
    responder_share: float
    margin: float
    decay: float
    seed: int
    design: Design | Mapping[Any, Design] | None = None

    def __post_init__(self) -> None:
        self.size_range  # noqa: B018
        if not callable(self.interference):
            one_of("interference", self.interference, WORLDS)
        if not callable(self.propensity) and not isinstance(self.propensity, Mapping):
            between("propensity", self.propensity, 0, 1, ends=False)
        if self.design is not None and self.propensity != 0.5:
            raise QiniError("design= and propensity= both say how to treat. Keep one of them.")
        if len(self.discounts) > 1 and self.designs:
            raise QiniError("Several discounts are not supported with a design, or with strata.")
        if any(getattr(one, "_arms", ()) for one in self.designs.values()):
            raise QiniError(
                "The simulator draws several arms by unit only. Pass a tuple of discounts."
            )
        if len({one._column for one in self.designs.values()}) > 1:
            raise QiniError("To simulate Counts by stratum, give every stratum a Counts design.")
        if len(self.designs) > 1 and any(one._is_policy_trial for one in self.designs.values()):
            raise QiniError("Thresholds is not supported in a dict of strata. Pass one design.")
        between("temperature", self.temperature, 0, math.inf, ends=False)
        for name in ("responder_share", "margin"):
            between(name, getattr(self, name), 0, 1)
        between("decay", self.decay, 0, 1, ends=False)

    @cached_property
    def size_range(self) -> tuple[int, int]:
        ends: Any = self.n_items if isinstance(self.n_items, tuple) else (self.n_items,) * 2
        if len(ends) != 2 or isinstance(self.n_items, list):
            raise QiniError("n_items is one number, or a tuple (fewest, most) for unequal sizes.")
        fewest = whole("n_items", ends[0], 1)
        return fewest, whole("The largest of n_items", ends[1], fewest)

    @cached_property
    def discounts(self) -> tuple[float, ...]:
        if not isinstance(self.discount, tuple | list):
            return (between("discount", self.discount, 0, 1),)
        found = tuple(sorted({between("discount", d, 0, 1, ends=False) for d in self.discount}))
        if len(found) < 2:
            raise QiniError(
                "discount is one number, or a tuple of different ones for several arms."
            )
        return found

    @cached_property
    def arms(self) -> tuple[Any, ...]:
        """The labels: 0 and 1, or with several discounts each in percent."""
        percent = [round(100 * discount, 6) for discount in self.discounts]
        return (0, 1) if len(percent) == 1 else (0, *(int(p) if p % 1 == 0 else p for p in percent))

    @cached_property
    def designs(self) -> dict[Any, Design]:
        """By stratum, where None is the only one. Empty for plain coins."""
        given = self.propensity if self.design is None else self.design
        if not isinstance(given, Mapping):
            return {} if self.design is None else {None: as_design(given)}
        if not given:
            raise QiniError(
                "The dict of strata is empty. Give each stratum a design or propensity."
            )
        read = Coins if self.design is None else as_design
        return {label: read(one) for label, one in given.items()}  # type: ignore

    @cached_property
    def omega(self) -> Floats:
        """Ω₀ and Ω₁, divided by their size so that attractiveness stays a probability."""
        return np.random.default_rng([self.seed, 0]).random((2, N_X, N_Z)) / (N_X * N_Z)

    def buys_any(self, appeal: Floats) -> Floats:
        eta = buys_any(appeal, self.interference, self.decay)
        if self.interference == "exp_decay" and eta.max() > 1:
            raise QiniError(
                f"With decay={self.decay:g} the chance η of a purchase reaches {eta.max():.3g}. "
                "Lower the decay or the discount; a decay of at most 0.5 is always safe."
            )
        return eta

    def buys_each(self, appeal: Floats) -> Floats:
        if self.interference == "none":
            return appeal
        return shares(appeal, self.temperature) * self.buys_any(appeal)


@dataclass(frozen=True, eq=False)
class Sample:
    """N buyers and their n items, with the rows of a buyer side by side."""

    x: Floats  # (N, 12)
    z: Floats  # (11, n)
    sizes: Ints  # (N,)
    propensity: Floats  # (N,)
    base: Floats  # (n,) attractiveness untreated
    lifts: Floats  # (arms, n) what each arm adds to it, from the control's 0
    arm: Ints  # (n,)
    bought: Bools
    saturation: Floats | None = None  # (N,)
    stratum: Ints | None = None  # (N,)

    @property
    def lift(self) -> Floats:
        return self.lifts[-1]

    def appeal(self, arm: Ints) -> Floats:
        return _appeal(self.base, self.lifts, arm)


def _appeal(base: Floats, lifts: Floats, arm: Ints) -> Floats:
    return base + (arm * lifts[1] if len(lifts) == 2 else lifts[arm, np.arange(len(arm))])


def score_of(world: World, z: Floats, lift: Floats) -> Floats:
    """The paper's score: an item's lift times its profit if discounted."""
    return lift * (20 + 100 * z[0]) * (world.margin + 0.05 * z[1] - world.discounts[-1]) + 0.0


def by_size(sizes: Ints) -> Iterator[tuple[Ints, Ints]]:
    """Some buyers of one size at a time, and their rows as (M, n)."""
    starts = np.cumsum(sizes) - sizes
    for size in np.unique(sizes).tolist():
        buyers, step = np.flatnonzero(sizes == size), max(1, 2**15 // size)
        for first in range(0, len(buyers), step):
            part = buyers[first : first + step]
            yield part, starts[part] + np.arange(size)[:, None]


def check_memory(world: World, n_buyers: int) -> None:
    n_rows = n_buyers * sum(world.size_range) / 2
    if n_rows * _BYTES_PER_ROW > memory():
        raise QiniError(
            f"{n_rows:,.0f} rows would need about {n_rows * _BYTES_PER_ROW / 1e9:,.0f} GB of "
            "memory, more than this computer has. Use fewer buyers or items, or average over "
            "many smaller samples with qinikit.study."
        )


def _propensities(world: World, x: Floats) -> Floats:
    if not callable(world.propensity):
        return np.full(len(x), 0.5 if world.designs else world.propensity, float)
    p = np.asarray(world.propensity(x.copy()), dtype=float)
    if p.shape != (len(x),) or not ((p > 0) & (p < 1)).all():
        raise QiniError(
            "The propensity function must return one chance for each buyer, strictly between 0 "
            "and 1, as lambda x: 0.2 + 0.6 * x[:, 0] does."
        )
    return p


def _by_design(
    world: World, stratum: Ints, sizes: Ints, coins: Floats, rng: np.random.Generator
) -> tuple[Any, Floats, Floats]:
    """Who is treated; each buyer's share, and each one's chance for an item."""
    treated, (saturation, propensity) = np.zeros(len(coins), np.int8), np.zeros((2, len(sizes)))
    for index, design in enumerate(world.designs.values()):
        buyers = np.flatnonzero(stratum == index)
        rows = np.repeat(stratum == index, sizes)
        cluster = np.repeat(np.arange(len(buyers)), sizes[buyers])
        shares = np.array(design._draws)[drawn_from(design.chances, rng.random(len(buyers)))]
        saturation[buyers], treated[rows] = shares, treat(design, shares, cluster, coins[rows])
        for size in np.unique(sizes[buyers]).tolist():
            chance = design.count_chances(size) @ np.arange(size + 1) / size
            propensity[buyers[sizes[buyers] == size]] = round(chance, 12)
    return treated, saturation, propensity


def draw(world: World, n_buyers: int, rng: np.random.Generator) -> Sample:
    fewest, most = world.size_range
    check_memory(world, n_buyers)
    sizes = rng.integers(fewest, most + 1, n_buyers, np.int64).astype(np.intp)
    n = int(sizes.sum(dtype=np.int64))
    x, z = rng.random((n_buyers, N_X)), rng.random((N_Z, n))
    propensity = _propensities(world, x)
    responds = rng.random(n) < world.responder_share
    coins, uniforms = rng.random(n), rng.random(n)
    saturation = stratum = None
    trial = world.design if isinstance(world.design, Thresholds) else None
    if world.designs and trial is None:
        # Strata follow x1, which also makes buyers keener, so that ignoring them does harm.
        stratum = (x[:, 0] * len(world.designs)).astype(np.intp)
        arm, saturation, propensity = _by_design(world, stratum, sizes, coins, rng)
    else:
        chance = np.repeat(propensity, sizes)
        arm = (coins < chance).astype(np.int8)
        for more in range(1, len(world.discounts)):  # the discounts share the chance equally
            arm += coins < chance * more / len(world.discounts)

    base, lift = np.zeros((2, n))
    for appeal, omega in zip((base, lift), world.omega, strict=True):  # A = XᵀΩZ
        taste = np.einsum("nx,xz->zn", x, omega, optimize=True)
        if fewest == most:
            appeal[:] = np.einsum("zn,znm->nm", taste, z.reshape(N_Z, n_buyers, most)).ravel()
        else:
            for weight, feature in zip(taste, z, strict=True):
                appeal += np.repeat(weight, sizes) * feature
    lifts = np.zeros((1 + len(world.discounts), n))
    for row, discount in zip(lifts[1:], world.discounts, strict=True):
        np.minimum(lift * responds * (10 * discount), 1 - base, out=row)

    if trial is not None:
        score = score_of(world, z, lifts[-1])
        saturation, treated = trial._draw(
            np.repeat(np.arange(n_buyers), sizes), score, rng.random(n_buyers)
        )
        arm = treated.astype(np.int8)

    offered = _appeal(base, lifts, arm)
    if world.interference == "none":
        bought = uniforms < offered
    else:
        bought = np.empty(n, bool)
        for _, rows in by_size(sizes):
            # One draw for each buyer falls on one item, or past them all.
            reached = uniforms[rows[0]] < np.cumsum(world.buys_each(offered[rows]), axis=0)
            reached[1:] &= ~reached[:-1]
            bought[rows] = reached
    return Sample(x, z, sizes, propensity, base, lifts, arm, bought, saturation, stratum)
