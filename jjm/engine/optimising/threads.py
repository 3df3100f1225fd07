"""One BLAS thread during a fit.

Our matrices are too small to gain from more, and on a busy machine its threads spin while they wait for each
other, which has made one product twenty times slower.
"""

import threading
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager

import scipy.linalg  # noqa: F401  # the controller knows only the libraries loaded before it, and JAX calls this one's
from threadpoolctl import ThreadpoolController

# Made now: listing the loaded libraries can deadlock with a thread that is importing one.
_controller = ThreadpoolController()
_lock = threading.Lock()
_limit = ExitStack()
_users = 0


@contextmanager
def one_blas_thread() -> Iterator[None]:
    """The setting belongs to the process, so the last fit to end puts the user's own back."""
    global _users
    with _lock:
        if not _users:
            _limit.enter_context(_controller.limit(limits=1, user_api="blas"))
        _users += 1
    try:
        yield
    finally:
        with _lock:
            _users -= 1
            if not _users:
                _limit.close()
