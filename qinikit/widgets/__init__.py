"""The lessons' live controls. Each function returns an `Explorer`; end a cell with it.

They need the ``tutorials`` extra.
"""

try:
    import ipywidgets  # noqa: F401
except ImportError as error:
    raise ImportError(
        f"The widgets need another package: pip install ipywidgets ({error})"
    ) from error

from qinikit.widgets._basics import cannibalisation, cluster_size, identification, threshold
from qinikit.widgets._designs import regression, shares, spillovers, surface
from qinikit.widgets._estimators import augmentation, beta_order, exposure, matches
from qinikit.widgets._explorer import Explorer
from qinikit.widgets._markets import paper_results, simulator, uncertainty
from qinikit.widgets._yours import budget, explore

__all__ = [
    "Explorer",
    "augmentation",
    "beta_order",
    "budget",
    "cannibalisation",
    "cluster_size",
    "explore",
    "exposure",
    "identification",
    "matches",
    "paper_results",
    "regression",
    "shares",
    "simulator",
    "spillovers",
    "surface",
    "threshold",
    "uncertainty",
]
