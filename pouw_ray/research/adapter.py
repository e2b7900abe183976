"""Making a real miner role of a script's `CheatingMiner`."""

from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from dataclasses import replace
from functools import cached_property
from typing import Any, ClassVar

import numpy as np
from numpy.typing import NDArray

from actors.roles.miner.block_producer import BlockProducer
from actors.roles.miner.role import Miner
from actors.roles.miner.session import MinerSession
from actors.simulator.cheaters import overrides
from actors.simulator.cheaters.iterations import Forger, MuteSession, ShyBlockProducer
from chain.task.audit.replay import collect_applied
from chain.task.history.messages import MessageSpan
from chain.task.history.task_state import TaskState
from chain.work import IterationResult, Rows, pack_message_map, unpack_message_map
from pouw_ray.errors import InputError
from pouw_ray.research.cheating_miner import CheatingMiner


class _BadReturnError(Exception):
    """What is wrong with a hook's return value. `HookedTrainer` adds which hook it was."""


def make_miner(cheater: type[CheatingMiner]) -> type[Miner]:
    """Ray pickles local classes by value, as it does a script's own, so all of them reach the actor."""

    class ScriptedTrainer(HookedTrainer):
        """Calls the hooks of the user's class."""

        cheater_class = cheater

    class ScriptedMiner(overrides.CustomisedMiner):
        """The role that cheats as the user's class says."""

        cheating_trainer = ScriptedTrainer
        cheating_session = MinerSession if cheater.answers_audits else MuteSession
        block_producer_class = BlockProducer if cheater.claims_blocks else ShyBlockProducer

    return ScriptedMiner


class HookedTrainer(Forger):
    """Calls a cheater's hooks around each iteration."""

    cheater_class: ClassVar[type[CheatingMiner]]

    @cached_property
    def _cheater(self) -> CheatingMiner:
        with self._blame("__init__"):
            # In two steps, so that a script's `__init__` can use these attributes without passing them on.
            cheater = object.__new__(self.cheater_class)
            cheater.parameter_count, cheater.random = self.parameter_count, self.random
            self.cheater_class.__init__(cheater)
        return cheater

    def iterate(
        self, task_state: TaskState, step: int, batch: Rows, spans: tuple[MessageSpan, ...]
    ) -> IterationResult:
        cheater = self._cheater
        with self._blame("forge_update"):
            forged = cheater.forge_update(self.count, *_unpack_update(self.find_peer_map()))
            forged_map = None if forged is None else _pack_update(forged, self.parameter_count)
        if forged_map is not None:
            # The message says that it applied these, so no later iteration would bring them in.
            position = self.run.make_position(self.member, self.count, step)
            for peer_map in self.run.list_maps(*collect_applied(task_state, spans, self.log), position):
                self.run.engine.backend.add_votes(self.state.tally, peer_map)
            return self.invent(forged_map)
        with self._blame("change_batch"):
            changed = cheater.change_batch(self.count, _unpack_batch(batch))
            batch = _pack_batch(changed, batch, self.run.definition.config.classes)
        outcome = super().iterate(task_state, step, batch, spans)
        if outcome.divergence:
            # An iteration that diverged has no update to change.
            return outcome
        with self._blame("change_update"):
            update = cheater.change_update(self.count, *_unpack_update(outcome.message_map))
            return replace(outcome, message_map=_pack_update(update, self.parameter_count))

    @contextmanager
    def _blame(self, hook: str) -> Iterator[None]:
        """Peers would silently drop a malformed message, and a bug in the script would pass for absence."""
        where = f"in iteration {self.count}, {self.cheater_class.__name__}.{hook}"
        try:
            yield
        except _BadReturnError as error:
            raise InputError(f"{where} {error}") from None
        except Exception as error:
            raise InputError(f"{where} raised {error!r}") from error


def _unpack_update(message_map: bytes) -> tuple[NDArray[np.int64], NDArray[np.int64]]:
    indices, signs = unpack_message_map(message_map)
    return indices.astype(np.int64), signs.astype(np.int64)


def _pack_update(update: object, parameter_count: int) -> bytes:
    if not isinstance(update, tuple | list) or len(update) != 2:
        raise _BadReturnError(f"must return a pair (indices, signs), not {_name_type(update)}")
    indices, signs = _as_numbers(update[0], "indices"), _as_numbers(update[1], "signs")
    _require(
        indices.ndim == 1 and indices.shape == signs.shape,
        f"must return flat indices and signs of one length, not shapes {indices.shape} and {signs.shape}",
    )
    # NumPy takes an empty list for floats.
    _require(
        indices.dtype.kind in "iu" or not indices.size, f"must return integer indices, not {indices.dtype}"
    )
    _require(
        ((indices >= 0) & (indices < parameter_count)).all(),
        f"must return indices from 0 to {parameter_count - 1}",
    )
    _require(len(np.unique(indices)) == len(indices), "must return each index at most once")
    _require(np.isin(signs, (-1, 1)).all(), "must return signs that are +1 or -1")
    order = np.argsort(indices)
    return pack_message_map(indices[order], signs[order] > 0)


def _unpack_batch(batch: Rows) -> dict[str, NDArray[Any]]:
    return {"inputs": batch.features.copy(), "targets": batch.targets.copy()}


def _pack_batch(changed: object, batch: Rows, classes: int) -> Rows:
    if not isinstance(changed, Mapping) or set(changed) != {"inputs", "targets"}:
        found = f"one with {list(changed)}" if isinstance(changed, Mapping) else _name_type(changed)
        raise _BadReturnError(f"must return a dict with the keys 'inputs' and 'targets', not {found}")
    inputs, targets = _as_numbers(changed["inputs"], "inputs"), _as_numbers(changed["targets"], "targets")
    row_shape = batch.features.shape[1:]
    _require(
        targets.ndim == 1 and inputs.shape == (len(targets), *row_shape),
        f"must return inputs whose rows have shape {row_shape} and one target for each, "
        f"not shapes {inputs.shape} and {targets.shape}",
    )
    _require(1 <= len(targets) <= len(batch), f"must return 1 to {len(batch)} rows, not {len(targets)}")
    rows = Rows(_cast(inputs, batch.features.dtype, "inputs"), _cast(targets, batch.targets.dtype, "targets"))
    _require(not np.isinf(rows.features).any(), "must return inputs that are not infinite")
    if classes:
        _require(((targets >= 0) & (targets < classes)).all(), f"must return targets from 0 to {classes - 1}")
    _require(np.isfinite(rows.targets).all(), "must return finite targets")
    return rows


def _as_numbers(value: object, name: str) -> NDArray[Any]:
    try:
        array = np.asarray(value)
    except ValueError:
        raise _BadReturnError(f"must return {name} as an array, not as rows of uneven length") from None
    _require(array.dtype.kind in "biuf", f"must return {name} as an array of numbers")
    return array


def _cast(array: NDArray[Any], dtype: np.dtype[Any], name: str) -> NDArray[Any]:
    """Floats may be rounded, but an integer that wrapped round would not be what the script meant."""
    with np.errstate(all="ignore"):
        cast = np.ascontiguousarray(array, dtype)
    _require(dtype.kind == "f" or np.array_equal(cast, array), f"must return {name} that fit {dtype}")
    return cast


def _name_type(value: object) -> str:
    if isinstance(value, tuple | list):
        return f"a {type(value).__name__} of {len(value)}"
    return "None" if value is None else f"a value of type {type(value).__name__}"


def _require(holds: object, problem: str) -> None:
    if not holds:
        raise _BadReturnError(problem)
