"""The design in which each cluster draws how many of its units to treat."""

from collections.abc import Iterable, Mapping
from dataclasses import dataclass

import numpy as np

from qinikit._arrays import Ints, Numbers
from qinikit._errors import QiniError, whole
from qinikit._support import Option
from qinikit.designs._design import Design, with_chances


@dataclass(frozen=True, init=False, repr=False)
class Counts(Design):
    """Each cluster draws how many of its units to treat, and they are picked at random.

    It suits a page with room for a few badges. Analyse it with ``slots=``.

    Parameters
    ----------
    counts : list or dict
        Whole numbers from 0 up, all as likely; or ``{count: chance}``. A cluster with fewer units
        than it drew is treated whole.
    """

    _counts: tuple[int, ...]
    _column = "count"

    def __init__(self, counts: Iterable[int] | Mapping[int, float]) -> None:
        if isinstance(counts, str) or not isinstance(counts, Iterable):
            raise QiniError(
                "Counts takes a list of counts, such as [0, 1, 2], or a dict of their chances."
            )
        chances = with_chances(counts, "count", lambda count: whole("A count", count, 0))
        if set(chances) == {0}:
            raise QiniError("An experiment needs treated units. Add a count above 0.")
        rising = sorted(chances)
        super().__init__((), tuple(chances[count] for count in rising), True)
        object.__setattr__(self, "_counts", tuple(rising))

    @property
    def _draws(self) -> tuple[float, ...]:
        return self._counts

    @property
    def _max_treated(self) -> float:
        return self._counts[-1]

    @property
    def _option(self) -> Option:
        return Option.COUNTS

    def _targets(self, drawn: Numbers, size: Ints | int) -> Ints:
        return np.minimum(drawn, size).astype(np.intp)

    def _in_words(self, cluster: str) -> str:
        *others, last = map(str, self._counts)
        if not others:
            return f"each {cluster} had {last} of them treated"
        listed = f"{', '.join(others)} or {last}" if len(others) < 6 else f"{others[0]} to {last}"
        return f"each {cluster} drew how many of them to treat: {listed}"

    def __repr__(self) -> str:
        return f"Counts({self._listed(list(map(str, self._counts)))})"
