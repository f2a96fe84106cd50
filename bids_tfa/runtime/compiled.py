"""The one way that kernels are compiled.

Kernels release the GIL and are spread over Python threads. numba's own thread pools are not
used: some of them abort when called from two threads or after a fork.
"""

from collections.abc import Callable
from typing import Any

import numba


def kernel(**options: Any) -> Callable[[Callable[..., Any]], Any]:
    """Return ``numba.njit(**options)``, cached on disk wherever a cache can be written."""

    def compile_lazily(function: Callable[..., Any]) -> Any:
        settings = {"nogil": True, "error_model": "numpy", **options}
        try:
            return numba.njit(cache=True, **settings)(function)
        except RuntimeError:  # the package and the home folder are both read-only
            return numba.njit(**settings)(function)

    return compile_lazily


def borrowing_kernel(**options: Any) -> Callable[[Callable[..., Any]], Any]:
    """Return :func:`kernel` for a function that neither makes nor returns an array.

    It then need not count references to its arguments, which can cost more than a small sum.
    """
    return kernel(_nrt=False, **options)
