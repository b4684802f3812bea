"""The door to the compiler, which a machine may lack or refuse."""

from __future__ import annotations

import os
import threading
from collections.abc import Callable
from functools import cache, lru_cache, wraps
from typing import Any, TypeVar

T = TypeVar("T")

_SWITCHES = "RANKADAPT_DISABLE_JIT", "NUMBA_DISABLE_JIT"
# A fork waits for this. A child would inherit the locks of an import, and of LLVM,
# without the thread that is to release them.
_LOCK = threading.Lock()
if hasattr(os, "register_at_fork"):
    os.register_at_fork(
        before=_LOCK.acquire,
        after_in_parent=_LOCK.release,
        after_in_child=_LOCK.release,
    )
_has_failed = False


class _CompileError(Exception):
    pass


def compiled_kernels() -> Any:
    """The module of compiled kernels, or None if they are turned off or do not work."""
    return None if _has_failed else _module()


@cache
def _module() -> Any:
    settings = filter(None, map(os.environ.get, _SWITCHES))
    if next(settings, "0") != "0":
        return None
    try:
        with _LOCK:
            from . import compiled

            compiled.binding.check_jit_execution()
    except Exception:
        return None
    return compiled


@lru_cache(maxsize=1024)
def kernel(*key: Any) -> Any:
    """``compiled.kernel``, for a pass that is marked ``or_in_numpy``."""
    global _has_failed
    module = _module()
    try:
        with _LOCK:
            # A process can lose this right at any time, and would then crash.
            module.binding.check_jit_execution()
            return module.kernel(*key)
    except Exception as error:
        _has_failed = True
        raise _CompileError from error


def or_in_numpy(function: Callable[..., T]) -> Callable[..., T]:
    """Make a pass again if its kernel does not compile. It then finds no kernels."""

    @wraps(function)
    def guarded(*arguments: Any, **options: Any) -> T:
        try:
            return function(*arguments, **options)
        except _CompileError:
            return function(*arguments, **options)

    return guarded
