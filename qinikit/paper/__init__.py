"""The experiments of Karlsson et al., rerun. ``python -m qinikit reproduce`` runs them all.

Examples
--------
>>> from qinikit import paper
>>> sorted(paper.load("table1")["interference"].unique().tolist())
['exp_decay', 'max', 'product']
"""

from qinikit.paper._experiments import TABLES, load, reproduce

__all__ = ["TABLES", "load", "reproduce"]
