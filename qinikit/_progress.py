"""The progress bar of long work."""

import os
from collections.abc import Iterable
from typing import TypeVar

Item = TypeVar("Item")


def progress(items: Iterable[Item], total: int, label: str, delay: float = 3) -> Iterable[Item]:
    """The items, with a bar in notebook or terminal once `delay` seconds have passed."""
    if os.environ.get("TQDM_DISABLE"):  # tqdm's own switch, which its notebook bar ignores
        return items
    from tqdm.auto import tqdm

    return tqdm(items, total=total, desc=label, delay=delay)
