"""Qini curves that stay right when units interfere. Importing it adds ``df.qini``.

The methods are those of Karlsson, van den Akker, Moraes, Proença and Krijthe, "Qini Curve
Estimation under Clustered Network Interference" (arXiv 2502.20097).
"""

import importlib as _importlib
import typing as _typing

from qinikit import designs, estimators
from qinikit._calls import accessor as _accessor  # noqa: F401
from qinikit._calls.experiments import compare, diagnose, qini, spillover, value
from qinikit._calls.learn import learn, split
from qinikit._calls.plan import plan
from qinikit._calls.scorer import scorer
from qinikit._calls.simulate import simulate
from qinikit._deciding.decision import Decision
from qinikit._display.notebook import show
from qinikit._errors import QiniError, QiniWarning
from qinikit._results.bootstrap import Bootstrap
from qinikit._results.comparison import Comparison
from qinikit._results.curve import Baseline, QiniCurve
from qinikit._results.diagnosis import Diagnosis
from qinikit._results.market import Market
from qinikit._results.model import UpliftModel
from qinikit._results.plan import Plan
from qinikit._results.sensitivity import Sensitivity
from qinikit._results.spillover import Spillover
from qinikit._results.truth import TrueCurve, TrueValue
from qinikit._results.value import PolicyValue
from qinikit._uncertainty.intervals import Estimate
from qinikit.studies import study

if _typing.TYPE_CHECKING:
    from qinikit import datasets, exercises, paper, widgets  # noqa: F401

__version__ = "0.2.0"
#: These load on first use, as they need more than a curve does.
_ON_DEMAND = ("datasets", "exercises", "paper", "widgets")

__all__ = [
    "Baseline",
    "Bootstrap",
    "Comparison",
    "Decision",
    "Diagnosis",
    "Estimate",
    "Market",
    "Plan",
    "PolicyValue",
    "QiniCurve",
    "QiniError",
    "QiniWarning",
    "Sensitivity",
    "Spillover",
    "TrueCurve",
    "TrueValue",
    "UpliftModel",
    "compare",
    "designs",
    "diagnose",
    "estimators",
    "learn",
    "plan",
    "qini",
    "scorer",
    "show",
    "simulate",
    "spillover",
    "split",
    "study",
    "value",
]


def __getattr__(name: str) -> _typing.Any:
    if name in _ON_DEMAND:
        return _importlib.import_module(f"qinikit.{name}")
    raise AttributeError(f"module 'qinikit' has no attribute {name!r}")


def __dir__() -> list[str]:
    """What Tab offers."""
    return sorted({*__all__, *_ON_DEMAND, "studies", "__version__"})
