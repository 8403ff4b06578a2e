"""Keeping NumPy's linear algebra on one thread.

Ours is thousands of small products. More threads gain little on those, and where the cores are
shared, as on Binder or a class's server, they wait for each other and take several times as long.
"""

import threading
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from functools import cache
from typing import Any

_lock, _limits, _users = threading.Lock(), ExitStack(), 0


@cache
def _pools() -> Any:
    from threadpoolctl import ThreadpoolController

    return ThreadpoolController().select(user_api="blas")


@contextmanager
def one_thread() -> Iterator[None]:
    """The limit is the whole process's, so the last caller to leave is the one who lifts it."""
    global _users
    with _lock:
        if not _users:
            _limits.enter_context(_pools().limit(limits=1))
        _users += 1
    try:
        yield
    finally:
        with _lock:
            _users -= 1
            if not _users:
                _limits.close()
