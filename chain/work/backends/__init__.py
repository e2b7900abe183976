"""The back ends: interchangeable implementations of the kernels that operations and optimisers are made of.

They all give the same bits, so the choice is only about speed. Start at `reference.py`, whose `Backend`
defines every kernel in NumPy. The others subclass it, and override what they can do faster:

- `cpu.py` calls the Numba kernels in `kernels.py`, `fused_kernels.py`, `loss_kernel.py` and `split_tally.py`.
  `compiling.py` compiles and caches them, if need be in the folder of `spare_cache.py`.
- `int8` adds a matrix product on 8-bit vector instructions.
- `vector` has the CPU's kernels for graphs, which `tensor_reference.py` and `rearranging.py` define. It and
  `int8` write their instructions with `instructions.py`.
- `gpu.py` uses torch tensors, and the CUDA source in `gpu_kernels.py`.

This file loads a back end by name. It hands one out only after the known answers of `self_test.py` have come
out right on this machine, since one wrong bit would make an honest miner look like a cheat.
`tensor_self_test.py` has the questions for graphs.
"""

from collections.abc import Iterable
from dataclasses import dataclass
from functools import cache
from importlib.util import find_spec

from chain.work.backends.reference import Backend
from chain.work.backends.self_test import CHECKS, KnownAnswerTest

__all__ = [
    "BACKEND_NAMES",
    "Backend",
    "BackendReport",
    "BackendUnavailableError",
    "find_first_passing",
    "report_backend",
    "report_backends",
    "retire_backend",
]

# Fastest first.
BACKEND_NAMES = ("gpu", "cpu-int8", "cpu-float32", "numpy")

# The back ends that this process has given up, and why.
_retired: dict[str, str] = {}


class BackendUnavailableError(Exception):
    """A back end cannot be used on this machine."""


@dataclass(frozen=True)
class BackendReport:
    """Whether one back end loads on this machine (`available`), and whether it passes the self-test."""

    name: str
    available: bool
    passed: bool
    # Why it did not load or pass. Empty if it passed.
    reason: str


def report_backends() -> list[BackendReport]:
    """Every back end, fastest first, after the whole self-test."""
    return [report_backend(name) for name in BACKEND_NAMES]


def report_backend(name: str) -> BackendReport:
    return _report(name, 1, CHECKS)


def retire_backend(name: str, reason: str) -> None:
    """Never hand this back end out again. The self-test is run only once, so it would go on passing."""
    _retired[name] = reason


def find_first_passing(names: Iterable[str], threads: int, checks: Iterable[KnownAnswerTest]) -> Backend:
    """The first of the named back ends that loads and passes `checks`. Raises if none does."""
    reasons = []
    for name in names:
        report = _report(name, threads, checks)
        if report.passed and isinstance(backend := _load(name, threads), Backend):
            return backend
        reasons.append(f"{name}: {report.reason}")
    raise BackendUnavailableError("; ".join(reasons))


def _report(name: str, threads: int, checks: Iterable[KnownAnswerTest]) -> BackendReport:
    backend = _retired.get(name) or _load(name, threads)
    if isinstance(backend, str):
        return BackendReport(name, available=False, passed=False, reason=backend)
    reason = next(filter(None, (_failure(backend, check) for check in checks)), "")
    return BackendReport(name, available=True, passed=not reason, reason=reason)


@cache
def _failure(backend: Backend, check: KnownAnswerTest) -> str:
    try:
        return "" if check.digest(backend) == check.known_digest else f"wrong answers for {check.name}"
    except Exception as error:
        # A driver or compiler may fail in any way, and the next back end must still get its turn.
        return f"{check.name} raised {_first_line(error)}"


@cache
def _load(name: str, threads: int) -> Backend | str:
    """The back end, or why there is none."""
    try:
        return _construct(name, threads)
    except BackendUnavailableError as error:
        return str(error)
    except Exception as error:
        return _first_line(error)


def _construct(name: str, threads: int) -> Backend:
    if name == "numpy":
        return Backend()
    if name == "cpu-int8":
        from chain.work.backends import int8

        return int8.open_int8(threads)
    if name == "cpu-float32":
        from chain.work.backends import cpu

        return cpu.Float32Backend(threads)
    if name != "gpu":
        raise BackendUnavailableError(f"no such back end; use one of {', '.join(BACKEND_NAMES)}")
    if find_spec("cupy") is None:
        raise BackendUnavailableError("CuPy is not installed; it comes with the extra `gpu`")
    from chain.work.backends import gpu

    return gpu.open_gpu()


def _first_line(error: Exception) -> str:
    return f"{type(error).__name__}: {error}".splitlines()[0]
