"""The designs in which each cluster draws a share."""

import math
from collections.abc import Callable, Hashable, Iterable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any, TypeAlias

import numpy as np
import pandas as pd

from qinikit._arrays import Bools, Floats, Ints, Numbers
from qinikit._errors import QiniError, between, warn, whole
from qinikit._support import Option
from qinikit.designs._assign import RowsToAssign, read_rows


def log_choose(size: int) -> Floats:
    """log C(size, k) for k = 0 … size."""
    log_factorial = np.append(0, np.cumsum(np.log(np.arange(1, size + 1))))
    return log_factorial[-1] - log_factorial - log_factorial[::-1]


def binomial(size: int, p: float | Floats) -> Floats:
    """The chances of 0 … size heads. For several p, a row for each."""
    k, p = np.arange(size + 1), np.asarray(p, float)[..., None]
    sure = (p == 0) | (p == 1)
    inner = np.where(sure, 0.5, p)
    chances = np.exp(log_choose(size) + k * np.log(inner) + (size - k) * np.log1p(-inner))
    return np.where(sure, k == p * size, chances)


def fixed_count(share: Any, size: Any) -> Any:
    return np.floor(share * size + 0.5 + 1e-9).astype(np.intp)


@dataclass(frozen=True)
class Design:
    """What all designs have in common.

    Attributes
    ----------
    shares, chances : tuple of float
        The treated shares that a cluster can draw, rising, and the chance of each. `Counts` has
        no shares, and its chances are those of its counts.
    fixed : bool
        Whether a share is met by an exact count, and not by a coin for each unit.
    """

    shares: tuple[float, ...]
    chances: tuple[float, ...]
    fixed: bool

    def count_chances(self, size: int) -> Floats:
        """The chance that 0, 1, …, `size` units of a cluster are treated.

        Parameters
        ----------
        size : int
            The number of units in the cluster.
        """
        size = whole("size", size, 1)
        if self.fixed:
            counts = self._targets(np.array(self._draws), size)
            return np.bincount(counts, self.chances, size + 1).astype(float)
        return np.array(self.chances) @ binomial(size, np.array(self.shares))

    def assign(
        self,
        df: pd.DataFrame,
        cluster: Hashable | Sequence[Hashable] = None,
        seed: int = 0,
        *,
        strata: Hashable | Sequence[Hashable] = None,
        balance: bool = False,
        eligible: Any = None,
        unit: Any = None,
    ) -> pd.DataFrame:
        """Randomise an experiment.

        Parameters
        ----------
        df : DataFrame
            One row for each unit.
        cluster : column name, list of them, or values
            Only a design of one share, with coins, can do without.
        seed : int
            The same frame and seed give the same assignment, so take a new seed for each
            experiment.
        strata : column name or list of them, optional
            Groups of clusters, within each of which `balance` holds.
        balance : bool
            Whether to give each share its exact number of clusters, up to rounding.
        eligible : column name, optional
            1 for the units that can be treated. Shares are of those.
        unit : column name, optional
            For `Coins`: all rows of a unit, such as a listing, get one coin.

        Returns
        -------
        DataFrame
            On the frame's index: `treated`, and the `saturation` that the row's cluster drew; or,
            for `Counts`, the `count`.
        """
        coins = is_coins(self)
        if unit is not None and not coins:
            raise QiniError(f"{self!r} draws by cluster, and a unit is in many. Use Coins.")
        if cluster is None and not coins:
            raise QiniError(
                f"{self!r} treats by cluster. Name the column: assign(df, cluster=...)."
            )
        if coins and balance and cluster is not None and unit is None:
            raise QiniError(
                "Coins have one share, so there is nothing to balance between clusters. To balance "
                "the units, leave cluster= out."
            )
        rows = read_rows(df, seed, balance, cluster if unit is None else unit, strata, eligible)
        of_eligible, n = rows.cluster[rows.eligible], int(rows.cluster.max()) + 1
        if coins and (balance or unit is not None):
            treated = rows.uniforms()[of_eligible] < self.shares[0]
            return rows.frame(treated, {"saturation": np.full(n, self.shares[0])})
        return self._assigned(rows)

    def _assigned(self, rows: RowsToAssign) -> pd.DataFrame:
        uniforms = rows.rng.random(len(rows.cluster))[rows.eligible]
        drawn = np.array(self._draws)[drawn_from(self.chances, rows.uniforms())]
        treated = treat(self, drawn, rows.cluster[rows.eligible], uniforms)
        return rows.frame(treated, {self._column: drawn})

    # Under `Counts` a cluster draws a count in place of a share, so it overrides the next four.

    _column = "saturation"

    @property
    def _draws(self) -> tuple[float, ...]:
        return self.shares

    @property
    def _max_treated(self) -> float:
        """The most units that it sets out to treat in a cluster."""
        return math.inf

    def _targets(self, drawn: Numbers, size: Ints | int) -> Ints:
        """How many units a fixed design treats."""
        return fixed_count(drawn, size)

    def _listed(self, steps: Sequence[str]) -> str:
        if max(self.chances) - min(self.chances) < 1e-12:
            return f"[{', '.join(steps)}]"
        pairs = zip(steps, self.chances, strict=True)
        return "{" + ", ".join(f"{step}: {chance:.4g}" for step, chance in pairs) + "}"

    def _in_words(self, cluster: str) -> str:
        """The design in words, for a reader who knows no code."""
        if is_coins(self):
            return f"each unit was treated with a chance of {self.shares[0]:.3g}"
        if self.shares == (0, 1):
            return f"each {cluster} was treated whole, with a chance of {self.chances[1]:.3g}"
        *others, last = (f"{100 * share:.3g}%" for share in self.shares)
        if not others:
            return f"{last} of each {cluster}'s units were treated"
        listed = f"{', '.join(others)} or {last}" if len(others) < 6 else f"{others[0]} to {last}"
        return f"each {cluster} drew a treated share of {listed}"

    # A policy trial gives clusters whole policies in place of shares, and overrides what follows.

    _is_policy_trial = False

    @property
    def _option(self) -> Option:
        """Its place in the table of which options go together."""
        if self._is_policy_trial:
            return Option.THRESHOLDS
        if getattr(self, "_arms", ()):
            return Option.WHOLE_ARMS
        return Option.COINS if is_coins(self) else Option.SHARES

    def _bind(self, experiment: Any) -> Any:
        """Bind the design to an experiment."""
        raise NotImplementedError

    def _limits(self, names: Any, naive: bool) -> str:
        """Say which policies the design cannot show, and which experiment would."""
        raise NotImplementedError


def is_coins(design: Design) -> bool:
    return len(design.shares) == 1 and not design.fixed


def drawn_from(chances: Sequence[float], uniforms: Floats) -> Ints:
    cumulative = np.cumsum(chances)
    return np.searchsorted(cumulative / cumulative[-1], uniforms, side="right")


def treat(design: Design, drawn: Floats, cluster: Ints, uniforms: Floats) -> Bools:
    """Who is treated, from each cluster's draw and a uniform draw for each unit."""
    if not design.fixed:
        return uniforms < drawn[cluster]
    sizes, order = np.bincount(cluster, minlength=len(drawn)), np.lexsort([uniforms, cluster])
    place = np.empty(len(order), np.intp)
    place[order] = np.arange(len(order)) - np.repeat(np.cumsum(sizes) - sizes, sizes)
    return place < design._targets(drawn, sizes)[cluster]


def with_chances(given: Any, what: str, check: Callable[[Any], Any]) -> dict[Any, float]:
    """Things with their probabilities, from a dict of those, or a list whose items are all as
    likely.
    """
    if isinstance(given, pd.Series):
        given = _from_series(given)
    if isinstance(given, str) or not isinstance(given, Iterable):
        raise QiniError(f"Give a list of {what}s, such as [0, 0.5, 1], or a dict of their chances.")
    if isinstance(given, Mapping):
        pairs = [(thing, between("A chance", c, 0, 1)) for thing, c in given.items()]
    else:
        listed = list(given)
        pairs = [(thing, 1 / len(listed)) for thing in listed]
    total = sum(chance for _, chance in pairs)
    if abs(total - 1) > 0.011:  # thirds may be written as 0.33
        raise QiniError(f"The {what}s' chances add up to {total:.4g}. They must make 1.")
    chances: dict[Any, float] = {}
    for thing, chance in ((check(thing), chance) for thing, chance in pairs if chance > 0):
        chances[thing] = chances.get(thing, 0) + chance / total
    return chances


def _chance(name: str, value: Any) -> float:
    return between(name, value, 0, 1, ends=False)


def _from_series(series: pd.Series) -> Any:
    """Chances by share, as `value_counts(normalize=True)` gives them; or else just shares."""
    index = series.index
    if index.dtype.kind == "f":
        return series.to_dict()
    if index.dtype.kind in "iu" and sorted(index) == [0, 1] and abs(series.sum() - 1) < 0.011:
        if not isinstance(index, pd.RangeIndex):
            return series.to_dict()
        warn(
            [
                f"The Series was read as the shares {series.tolist()}. If it holds the chances of "
                "the shares 0 and 1, pass .to_dict()."
            ]
        )
    return series.tolist()


class Saturation(Design):
    """Two stages: each cluster draws a share, and then that share of its units is treated.

    Parameters
    ----------
    shares : list or dict
        Shares from 0 to 1, all as likely; or ``{share: chance}``.
    fixed : bool
        If true, exactly floor(share × size + ½) units are drawn. If not, each flips a coin.
    """

    def __init__(
        self, shares: Iterable[float] | Mapping[float, float], fixed: bool = False
    ) -> None:
        if isinstance(shares, str) or not isinstance(shares, Iterable):
            raise QiniError(
                "Saturation takes a list of shares, such as [0, 0.5, 1], or a dict of their "
                "chances. To read the shares from a column, pass saturation= in place of design=."
            )
        if not isinstance(fixed, bool | np.bool_):
            raise QiniError(f"fixed= is True or False, not {fixed!r}. Put the shares in a list.")
        chances = with_chances(shares, "share", lambda share: between("A share", share, 0, 1))
        if set(chances) in ({0}, {1}):
            raise QiniError("An experiment needs treated and untreated units. Add another share.")
        rising = sorted(chances)
        super().__init__(tuple(rising), tuple(chances[share] for share in rising), bool(fixed))

    def __repr__(self) -> str:
        shares = self._listed([f"{share:g}" for share in self.shares])
        return f"Saturation({shares}{', fixed=True' * self.fixed})"


class Coins(Design):
    """An independent coin for each unit. The same as ``propensity=``.

    Parameters
    ----------
    propensity : float
        Each unit's probability of treatment.
    """

    def __init__(self, propensity: float = 0.5) -> None:
        super().__init__((_chance("propensity", propensity),), (1.0,), False)

    def __repr__(self) -> str:
        return f"Coins({self.shares[0]:g})"


class Holdout(Design):
    """Some clusters are left wholly untreated, and the units of the rest flip coins.

    Parameters
    ----------
    share : float
        A cluster's chance of being held out.
    propensity : float
        A unit's chance of treatment in the other clusters.
    """

    def __init__(self, share: float, propensity: float = 0.5) -> None:
        share = _chance("The holdout's share", share)
        super().__init__((0.0, _chance("propensity", propensity)), (share, 1 - share), False)

    def __repr__(self) -> str:
        return f"Holdout({self.chances[0]:g}, propensity={self.shares[1]:g})"


class WholeClusters(Design):
    """One coin for each cluster treats all its units or none.

    Parameters
    ----------
    propensity : float or dict
        A cluster's chance of treatment; or, with several arms, ``{arm: chance}``, control first.
    """

    _arms: tuple[Any, ...] = ()

    def __init__(self, propensity: float | Mapping[Any, float] = 0.5) -> None:
        if not isinstance(propensity, Mapping):
            p = _chance("propensity", propensity)
            super().__init__((0.0, 1.0), (1 - p, p), False)
            return
        chances = with_chances(propensity, "arm", lambda label: label)
        if len(chances) < 2:
            raise QiniError("An experiment needs at least two arms. Add the control's chance.")
        super().__init__((0.0,) + (1.0,) * (len(chances) - 1), tuple(chances.values()), False)
        object.__setattr__(self, "_arms", tuple(chances))

    def _assigned(self, rows: RowsToAssign) -> pd.DataFrame:
        if not self._arms:
            return super()._assigned(rows)
        drawn = np.array(self._arms, object)[drawn_from(self.chances, rows.uniforms())]
        return rows.frame(drawn[rows.cluster[rows.eligible]], {}, untreated=self._arms[0])

    def __repr__(self) -> str:
        if self._arms:
            chances = (float(f"{chance:.4g}") for chance in self.chances)
            return f"WholeClusters({dict(zip(self._arms, chances, strict=True))})"
        return f"WholeClusters({self.chances[1]:g})"


#: What `design=` takes: one design, or a dict with one for each stratum.
Designs: TypeAlias = Design | Mapping[Any, Design] | None


def as_design(design: Any) -> Design:
    if isinstance(design, Design):
        return design
    hint = " Call it, as in WholeClusters(0.5)." if isinstance(design, type) else ""
    raise QiniError(
        f"design={design!r} is not a design. Use one of qinikit.designs: Coins, Holdout, "
        f"Saturation, Counts, WholeClusters or Thresholds.{hint} A column of the clusters' shares "
        "goes in saturation=."
    )
