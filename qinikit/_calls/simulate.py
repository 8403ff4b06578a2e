"""`simulate`."""

from __future__ import annotations

import inspect
from collections.abc import Callable, Mapping
from typing import Any

from qinikit._errors import no_unknown, whole
from qinikit._help import Interference
from qinikit._results.market import Market, new_market
from qinikit._simulator.world import World
from qinikit._types import Floats
from qinikit.designs._design import Designs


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
