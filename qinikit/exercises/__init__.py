"""The checks of the lessons' exercises.

Examples
--------
>>> from qinikit.exercises import check
>>> check("1.1", ...)
○ Exercise 1.1 is not answered yet. Replace the ... with your answer.
>>> check("1.1", 7).correct
False
"""

from qinikit.exercises._check import Feedback, check

__all__ = ["Feedback", "check"]
