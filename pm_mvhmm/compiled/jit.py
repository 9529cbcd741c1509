"""The decorators that compile kernels, and cache them on disk."""

import hashlib
from collections.abc import Callable
from functools import cache
from pathlib import Path
from typing import Any, TypeVar, cast

import numba

_Function = TypeVar("_Function", bound=Callable[..., Any])

# No fast-math: the kernels rely on infinities and NaN. The NumPy error model lets them arise.
_OPTIONS: dict[str, Any] = {"error_model": "numpy", "no_cfunc_wrapper": True}


# The source files behind the kernels of each package.
_SOURCES = {
    "markov": ("compiled/*.py", "markov/*.py"),
    "emissions": ("compiled/*.py", "emissions/*.py", "priors.py"),
}
_SOURCES["ecm"] = (*_SOURCES["markov"], *_SOURCES["emissions"], "ecm/kernels/*.py", "structures.py")
_SOURCES["bayes"] = (*_SOURCES["markov"], "bayes/ops/*.py", "structures.py")


@cache
def _source_digest(module: str) -> str:
    patterns = _SOURCES.get(module.split(".")[1], ("**/*.py",))
    paths = {path for pattern in patterns for path in Path(__file__).parents[1].glob(pattern)}
    return hashlib.sha256(b"".join(path.read_bytes() for path in sorted(paths))).hexdigest()[:8]


def kernel(function: _Function) -> _Function:
    """Compile a function that Python calls. It releases the GIL, and is cached on disk."""
    # Numba checks only a kernel's own file for changes, not the files of those that it calls.
    # The cache is filed under this name, so a change to any of them now makes it miss.
    function.__qualname__ += f"_{_source_digest(function.__module__)}"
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


def spliced(function: _Function) -> _Function:
    """Mark a function that mostly calls others, to be compiled as a part of its caller.

    Numba optimises and compiles a subroutine's callees all over again at every level above them.
    """
    return cast(_Function, numba.njit(inline="always", **_OPTIONS)(function))
