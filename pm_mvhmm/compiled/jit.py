"""The decorators that compile kernels, and cache them on disk."""

import hashlib
from collections.abc import Callable
from contextlib import suppress
from functools import cache
from pathlib import Path
from typing import Any, TypeVar, cast

import numba
from numba.core.compiler_lock import global_compiler_lock
from numba.core.registry import CPUDispatcher
from numba.core.sigutils import normalize_signature

from pm_mvhmm.compiled.pipeline import Compiler, register_subroutine, without_collecting
from pm_mvhmm.support.messages import warn
from pm_mvhmm.support.versions import source_digest

_Function = TypeVar("_Function", bound=Callable[..., Any])

# No fast-math: the kernels rely on infinities and NaN. The NumPy error model lets them arise.
_OPTIONS: dict[str, Any] = {"error_model": "numpy", "no_cfunc_wrapper": True}

_CACHE_CURE = "Set the environment variable NUMBA_CACHE_DIR to a folder of your own that has room."

# The source files behind the kernels of each package.
_SOURCES = {"markov": ["compiled/*.py", "markov/*.py"]}
_SOURCES["emissions"] = ["compiled/*.py", "emissions/*.py"]
_SOURCES["model"] = [*_SOURCES["markov"], *_SOURCES["emissions"], "model/**/*.py"]
_SOURCES["ecm"] = [*_SOURCES["model"], "ecm/*.py", "ecm/classes/*.py", "ecm/degeneracy/*.py"]
_SOURCES["ecm"].append("ecm/chunks/s*.py")
_SOURCES["results"] = ["compiled/*.py", "results/gaps/*.py"]
_SOURCES["bayes"] = [*_SOURCES["ecm"], "bayes/ops/*.py"]


@cache
def _source_digest(package: str) -> str:
    return source_digest(*_SOURCES.get(package, ["**/*.py"]))


class _CacheFiles:
    """The files in which Numba keeps one kernel, and our checksum of them.

    Numba trusts whatever it finds there: a damaged file raises an obscure error, or is run.
    """

    def __init__(self, folder: str, function: Callable[..., Any]) -> None:
        self.folder = Path(folder)
        name = function.__qualname__.replace("<", "").replace(">", "")
        self._prefix = f"{Path(function.__code__.co_filename).stem}.{name}"
        self._checksum_file = self.folder / f"{self._prefix}.sha256"

    def record_checksum(self) -> None:
        """Vouch for the files as they are now."""
        self._checksum_file.unlink(missing_ok=True)  # It may be another user's.
        self._checksum_file.write_bytes(self._checksum())

    def discard_if_damaged(self) -> None:
        """Delete the files unless they match their checksum, so that Numba compiles afresh."""
        with suppress(OSError):  # A file that cannot be read is of no more use than a damaged one.
            if self._checksum_file.read_bytes() == self._checksum():
                return
        try:
            for path in self._paths():
                path.unlink(missing_ok=True)
        except OSError as error:
            raise RuntimeError(
                f"Numba's cache in {self.folder} is damaged or unreadable, and cannot be cleared "
                f"({error}). {_CACHE_CURE}"
            ) from error

    def _paths(self) -> list[Path]:
        return sorted(self.folder.glob(f"{self._prefix}-*.nb[ic]"))

    def _checksum(self) -> bytes:
        content = b"".join(path.read_bytes() for path in self._paths())
        return hashlib.sha256(content).hexdigest().encode()


class _Kernel(CPUDispatcher):
    """What `numba.njit` returns, except that it works with a cache that is full or damaged."""

    def compile(self, sig: Any) -> Any:
        """Load or compile the kernel for one signature. Numba calls this on first use."""
        if numba.config.DISABLE_JIT:
            raise RuntimeError(
                "pm_mvhmm's kernels run only when Numba compiles them, and NUMBA_DISABLE_JIT turns "
                "that off. Unset that environment variable, and start Python again."
            )
        arguments = tuple(normalize_signature(sig)[0])
        with global_compiler_lock, without_collecting():
            if self.stats.cache_path is None or arguments in self.overloads:
                return super().compile(sig)
            files = _CacheFiles(self.stats.cache_path, self.py_func)
            files.discard_if_damaged()
            try:
                super().compile(sig)
                if self.stats.cache_misses[sig]:
                    files.record_checksum()
            except OSError as error:
                if arguments not in self.overloads:  # Compiling failed, and not just saving.
                    raise
                warn(
                    f"Compiled code cannot be saved in {files.folder} ({error.strerror}), so the "
                    f"next process will compile it again. {_CACHE_CURE}"
                )
            return self.overloads[arguments].entry_point


def kernel(function: _Function, *, for_python: bool = True) -> _Function:
    """Compile a function on its own. It releases the GIL, and is cached on disk.

    One that is not `for_python` compiles sooner, and must be called only through `linking`.
    """
    # Numba checks only a kernel's own file for changes, not the files of those that it calls.
    # The cache is filed under this name, so a change to any of them now makes it miss.
    function.__qualname__ += f"_{_source_digest(function.__module__.split('.')[1])}"
    options = {"nopython": True, "nogil": True, "no_cpython_wrapper": not for_python}
    compiled = _Kernel(function, targetoptions=options | _OPTIONS, pipeline_class=Compiler)
    with suppress(RuntimeError):  # Numba found no folder that it may write to.
        compiled.enable_caching()
    return cast(_Function, compiled)


def subroutine(function: _Function) -> _Function:
    """Compile a function for kernels to call. Called from Python, it runs as plain Python."""
    register_subroutine(function, always_inline=False)
    return function


def inlined(function: _Function) -> _Function:
    """Compile a `subroutine` that is small enough to copy into each caller's inner loop."""
    register_subroutine(function, always_inline=True)
    return function
