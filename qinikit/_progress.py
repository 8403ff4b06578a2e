"""The progress bar of long work."""

from collections.abc import Iterable, Iterator
from typing import TypeVar

Item = TypeVar("Item")


def progress(items: Iterable[Item], total: int, label: str, show: bool = True) -> Iterator[Item]:
    """Yield the items, with a bar in notebook or terminal once a second has passed."""
    if not show:
        yield from items
        return
    from tqdm.auto import tqdm

    yield from tqdm(items, total=total, desc=label, delay=1)
