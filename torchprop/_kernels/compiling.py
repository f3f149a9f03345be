"""The decorators that compile kernels."""

from __future__ import annotations

import os
import pickle
from collections.abc import Callable
from contextlib import suppress
from typing import Any, TypeVar, cast

import numba
from filelock import FileLock
from numba import extending
from numba.core.caching import FunctionCache

F = TypeVar("F", bound=Callable[..., Any])

# Typed loosely, since an intrinsic is called without the first argument of its definition.
intrinsic: Callable[[Callable[..., Any]], Callable[..., Any]] = extending.intrinsic
on_compile: Callable[[], None] | None = None  # called before a kernel is compiled


class _Cache(FunctionCache):
    """A cache on disk that can only save time: a full, vanished or damaged one stops nothing."""

    def load_overload(self, sig: Any, target_context: Any) -> Any:
        try:
            loaded = super().load_overload(sig, target_context)
        except (OSError, EOFError, pickle.UnpicklingError):
            self._forget()
            loaded = None
        if loaded is None and on_compile:
            on_compile()
        return loaded

    def save_overload(self, sig: Any, data: Any) -> None:
        """Numba takes no lock, and writes the index before the code that it points to. But other
        processes may be compiling too, and a helper may be stopped at any moment."""
        file, indices = self._cache_file, list[Any]()
        try:
            with FileLock(f"{file._index_path}.lock", timeout=10):
                file._save_index = indices.append
                try:
                    super().save_overload(sig, data)
                finally:
                    del file._save_index
                for index in indices:
                    file._save_index(index)
        except (OSError, EOFError, NotImplementedError, pickle.UnpicklingError):
            self._forget()

    def _forget(self) -> None:
        """The index may now point to code that is missing or damaged."""
        with suppress(OSError):
            os.unlink(self._cache_file._index_path)


def is_cached(compiled: Any) -> bool:
    """Whether the disk has a kernel for any types. True where there is no cache that could have it."""
    try:
        return not isinstance(getattr(compiled, "_cache", None), _Cache) or bool(
            compiled._cache._cache_file._load_index()
        )
    except (OSError, EOFError, pickle.UnpicklingError):
        return False


def _compiled(function: F, **options: Any) -> F:
    compiled: Any = numba.njit(nogil=True, error_model="numpy", **options)(function)
    with suppress(RuntimeError):  # no writable folder for the cache, as on some clusters
        compiled._cache = _Cache(function)
    return cast(F, compiled)


def kernel(function: F) -> F:
    """Compile on first use, keep the result on disk, and release the GIL while it runs."""
    return _compiled(function, no_cfunc_wrapper=True)


def hot_kernel(function: F) -> F:
    """A kernel that cannot allocate, which spares it the counting of array references."""
    return _compiled(function, no_cfunc_wrapper=True, _nrt=False)


def inline(function: F) -> F:
    """A helper of kernels. It cannot allocate, and Python cannot call it: wrappers are slow to compile."""
    options: Any = {"no_cpython_wrapper": True, "no_cfunc_wrapper": True, "_nrt": False}
    return cast(F, numba.njit(forceinline=True, error_model="numpy", **options)(function))
