"""How Numba compiles the kernels, and how the processes of one machine share that work."""

from collections.abc import Callable
from contextlib import ExitStack, suppress
from functools import cache
from importlib.resources import files
from typing import Any, TypeVar, cast

import numba
from blake3 import blake3
from filelock import BaseFileLock, FileLock
from numba.core.compiler_lock import global_compiler_lock

from chain.work.backends.spare_cache import find_spare_cache

F = TypeVar("F", bound=Callable[..., Any])

# How long a process waits for the compile lock, which is longer than any kernel takes. After that the holder
# may be frozen, and the process compiles for itself.
_TURN_SECONDS = 20


def kernel(function: F) -> F:
    """Have Numba compile a function on its first call, and cache the machine code on disk.

    A kernel may not allocate, so callers hand it its outputs and scratch space. That lets it do without
    Numba's reference counts, so it compiles sooner and costs less to call.
    """
    options: dict[str, Any] = {"nogil": True, "error_model": "numpy", "no_cfunc_wrapper": True, "_nrt": False}
    # Numba caches a kernel under this name, and would not notice a change to code that the kernel takes from
    # another file. With a digest of the sources in the name, no stale kernel is ever loaded.
    function.__qualname__ += f"_{_digest_sources()}"
    dispatcher = numba.njit(**options)(function)
    # Some kernels are built on first use, by any thread, and the cache's folder is a global setting.
    with global_compiler_lock:
        if _enable_cache(dispatcher, None) or (
            (spare := find_spare_cache()) and _enable_cache(dispatcher, spare)
        ):
            _take_turns(dispatcher)
    return cast(F, dispatcher)


def _enable_cache(dispatcher: Any, folder: str | None) -> bool:
    """In `folder`, or where Numba chooses. The setting is put back, since the user's own code shares it."""
    settings: Any = numba.config
    before = settings.CACHE_DIR
    settings.CACHE_DIR = folder or before
    try:
        dispatcher.enable_caching()
    except RuntimeError:
        # Numba found no folder that it may write to.
        return False
    finally:
        settings.CACHE_DIR = before
    return True


def inlined(function: F) -> F:
    """Compile a function into the kernels that call it, so that it is cached with them."""
    return cast(F, numba.njit(inline="always")(function))


@cache
def _digest_sources() -> str:
    """Of the two packages that kernels take code from."""
    hasher, pending = blake3(), [files("chain.work.backends"), files("chain.work.numerics")]
    while pending:
        entry = pending.pop()
        if entry.name.endswith(".py"):
            hasher.update(entry.read_bytes())
        elif entry.is_dir() and entry.name != "__pycache__":
            pending += sorted(entry.iterdir(), key=lambda child: child.name)
    return hasher.hexdigest(6)


@cache
def _open_lock(folder: str) -> BaseFileLock:
    return FileLock(f"{folder}/compiling.lock", timeout=_TURN_SECONDS)


def _take_turns(dispatcher: Any) -> None:
    """Make the processes of one machine compile a kernel one at a time, under a file lock.

    On a first run every miner and verifier wants the same kernels at once. Side by side they would take so
    long as to be voted absent. In turn, one compiles and the rest load the result.
    """
    load_or_compile = dispatcher.compile

    def compile_in_turn(signature: Any) -> Any:
        # Threads take their turns by Numba's lock, without which `refresh` is not safe.
        with global_compiler_lock, ExitStack() as turn:
            # Numba's own start, which needs no turn among processes.
            dispatcher.targetctx.refresh()
            lock = _open_lock(dispatcher.stats.cache_path)
            with suppress(OSError):
                try:
                    turn.enter_context(lock.acquire())
                except TimeoutError:
                    lock.timeout = 0
            return load_or_compile(signature)

    dispatcher.compile = compile_in_turn
