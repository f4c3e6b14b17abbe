"""Let one BLAS at a time use the cores.

The wheels of numpy and scipy each bring their own OpenBLAS, whose idle threads spin for a while.
Code that goes back and forth between the two then runs slower on two cores than on one.
"""

from collections.abc import Iterator
from contextlib import contextmanager, nullcontext
from functools import cache
from pathlib import Path

import scipy.linalg
from threadpoolctl import ThreadpoolController


@cache
def _libraries() -> tuple[ThreadpoolController, ThreadpoolController]:
    """Return every loaded BLAS, and the one that scipy brought, if it did."""
    every = ThreadpoolController().select(user_api="blas")
    home = str(Path(scipy.__file__).resolve().parent)  # also the start of "scipy.libs"
    paths = [library["filepath"] for library in every.info()]
    return every, every.select(filepath=[path for path in paths if path.startswith(home)])


def _threads(libraries: ThreadpoolController) -> int:
    return max((library.num_threads for library in libraries.lib_controllers), default=1)


@contextmanager
def scipy_threads(many: bool = False) -> Iterator[None]:
    """Give scipy's BLAS one thread, or for one long call as `many` as numpy's has."""
    every, own = _libraries()
    wanted = _threads(every) if many else 1
    # A caller that changes nothing restores nothing, so fits in several threads leave no trace.
    with nullcontext() if _threads(own) == wanted else own.limit(limits=wanted):
        yield
