"""The GPU of a role's process, from its self-test until a fault ends its use."""

import logging
import os
import traceback

from chain.work import report_backend, retire_backend

logger = logging.getLogger(__name__)


class GpuShare:
    """The GPUs that a node was given, if any, and whether it computes on them."""

    def __init__(self, ids: tuple[str, ...]) -> None:
        self.ids = ids
        # Why a node that was given a GPU does not use it.
        self.error = report_backend("gpu").reason if ids else ""
        if self.error:
            # It might still pass the part of the self-test that one task needs.
            retire_backend("gpu", self.error)
        if not ids:
            # Ray leaves all GPUs visible to a process that has no share of any.
            os.environ["CUDA_VISIBLE_DEVICES"] = ""
            retire_backend("gpu", "this node was given no GPU")

    @property
    def is_usable(self) -> bool:
        return bool(self.ids) and not self.error

    def give_up_after(self, fault: Exception) -> bool:
        """Whether the GPU may have caused this fault. If so, the process computes on its CPU from now on.

        After most errors CUDA fails every later call, and a model that did not fit will not fit next time.
        torch and CuPy report these in many types, so a fault is known by where it was raised.
        """
        modules = (frame.f_globals.get("__name__", "") for frame, _ in traceback.walk_tb(fault.__traceback__))
        if not self.is_usable or not any(module.startswith("chain.work.") for module in modules):
            return False
        self.error = f"{type(fault).__name__}: {fault}".splitlines()[0]
        retire_backend("gpu", self.error)
        logger.warning(
            "the GPU failed, so this node computes on its CPU until it is restarted: %s", self.error
        )
        return True
