"""Qini curves that stay right when units interfere. Importing it adds ``df.qini``.

The methods are those of Karlsson, van den Akker, Moraes, Proença and Krijthe, "Qini Curve
Estimation under Clustered Network Interference" (arXiv 2502.20097).
"""

import importlib as _importlib
import typing as _typing

from qinikit import _accessor as _accessor  # noqa: F401
from qinikit import designs, estimators
from qinikit._analyses.compare import Comparison, compare
from qinikit._analyses.curve.baseline import Baseline
from qinikit._analyses.curve.bootstrap import Bootstrap
from qinikit._analyses.curve.call import QiniCurve, qini
from qinikit._analyses.curve.decision import Decision
from qinikit._analyses.curve.sensitivity import Sensitivity
from qinikit._analyses.diagnose.call import Diagnosis, diagnose
from qinikit._analyses.impact.call import Impact, impact
from qinikit._analyses.learn.call import learn, split
from qinikit._analyses.learn.model import UpliftModel
from qinikit._analyses.plan.advice import Plan
from qinikit._analyses.plan.call import plan
from qinikit._analyses.scorer import scorer
from qinikit._analyses.spillover import Spillover, spillover
from qinikit._analyses.value import PolicyValue, value
from qinikit._core.intervals import Estimate
from qinikit._display.notebook import show
from qinikit._errors import QiniError, QiniWarning
from qinikit._simulator.market import Market, simulate
from qinikit._simulator.truth import TrueCurve, TrueValue
from qinikit.studies import study

if _typing.TYPE_CHECKING:
    from qinikit import (
        datasets,  # noqa: F401
        exercises,  # noqa: F401
        paper,  # noqa: F401
        widgets,  # noqa: F401
    )

__version__ = "0.3.0"
#: These load on first use, as they need more than a curve does.
_ON_DEMAND = ("datasets", "exercises", "paper", "widgets")

__all__ = [
    "Baseline",
    "Bootstrap",
    "Comparison",
    "Decision",
    "Diagnosis",
    "Estimate",
    "Impact",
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
    "impact",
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
