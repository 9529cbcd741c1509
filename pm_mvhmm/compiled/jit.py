"""The decorators that compile kernels, and cache them on disk."""

import hashlib
from collections.abc import Callable
from pathlib import Path
from typing import Any, TypeVar, cast

import numba

_Function = TypeVar("_Function", bound=Callable[..., Any])

# No fast-math: the kernels rely on infinities and NaN. The NumPy error model lets them arise.
_OPTIONS: dict[str, Any] = {"error_model": "numpy", "no_cfunc_wrapper": True}


def _source_digest() -> str:
    package = Path(__file__).parents[1]
    folders = ("compiled", "markov", "emissions", "ecm/kernels")
    paths = [path for folder in folders for path in sorted((package / folder).glob("*.py"))]
    paths += [package / "structures.py", package / "priors.py"]
    return hashlib.sha256(b"".join(path.read_bytes() for path in paths)).hexdigest()[:8]


_DIGEST = _source_digest()


def kernel(function: _Function) -> _Function:
    """Compile a function that Python calls. It releases the GIL, and is cached on disk."""
    # Numba checks only a kernel's own file for changes, not the files of those that it calls.
    # The cache is filed under this name, so a change to any of them now makes it miss.
    function.__qualname__ += f"_{_DIGEST}"
    try:
        return cast(_Function, numba.njit(cache=True, nogil=True, **_OPTIONS)(function))
    except RuntimeError:  # Numba found no folder that it may write to.
        return cast(_Function, numba.njit(nogil=True, **_OPTIONS)(function))


def subroutine(function: _Function) -> _Function:
    """Compile a function for kernels to call. Called from Python, it runs as plain Python."""
    # Without a wrapper for Python, compiling takes half as long.
    return cast(_Function, numba.extending.register_jitable(**_OPTIONS)(function))


def inlined(function: _Function) -> _Function:
    """Compile a `subroutine` that is small enough to copy into each caller's inner loop."""
    return cast(_Function, numba.extending.register_jitable(forceinline=True, **_OPTIONS)(function))
