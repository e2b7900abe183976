"""Where the time goes: an iteration step by step, the kernels beside plain torch, nonces, and a verification.

    python -m benchmarks.steps

Everything runs on one thread, and all times are medians in milliseconds.
"""

import time
from collections import defaultdict
from collections.abc import Callable, Sequence
from statistics import median
from typing import Any

import numpy as np
import torch

import pouw_ray as pouw
from actors.core import role, wire
from actors.roles.catalogue import NodeCounts
from actors.roles.miner.block_producer import BlockProducer
from actors.roles.miner.session import MinerSession
from actors.roles.miner.trainer import Trainer
from actors.roles.verifier.block_verifier import BlockVerifier
from actors.runtime.tuning import tune_process
from actors.simulator.packet_filter import read_as
from actors.simulator.world import World
from benchmarks.harness import MINERS, read_fashion, read_task, save
from benchmarks.simulated import train_simulated
from chain.crypto import bls, signed, threshold
from chain.task.history.messages import ItRes
from chain.work.graph.executor import Executor
from chain.work.model.backend_choice import choose_backend
from chain.work.model.layer_runner import LayerRunner
from chain.work.numerics.quantized import MatrixLayout
from chain.work.training.engine import Engine
from chain.work.training.layer_engine import LayerEngine

_STANDING_BATCH_BYTES = 20_000
_STANDING_PARAMETERS = 5_000
_ENGINE_STEPS: dict[str, tuple[type, str]] = {
    "look-ahead and rounding of the weights": (LayerRunner, "round_ahead"),
    "forward": (LayerRunner, "forward"),
    "loss and metrics": (LayerRunner, "score"),
    "backward": (Executor, "backward"),
    # With plain SGD this holds the weights' gradients too, which are drained as they are multiplied out.
    "optimiser, residual and map": (LayerEngine, "_drain"),
    "hashes": (Engine, "_hash"),
    "whole iteration": (Engine, "iterate"),
    "validation, once an epoch": (Engine, "validate"),
}


class Stopwatch:
    """Times methods of the production classes while a task runs through them."""

    def __init__(self) -> None:
        self.times: dict[str, list[float]] = defaultdict(list)
        self.originals: list[tuple[object, str, Any]] = []

    def watch(self, label: str, owner: object, name: str, when: Callable[..., bool]) -> None:
        original = getattr(owner, name)

        def timed(*arguments: Any) -> Any:
            is_timed, started = when(*arguments), time.thread_time()
            result = original(*arguments)
            if is_timed:
                self.times[label].append(1e3 * (time.thread_time() - started))
            return result

        self.originals.append((owner, name, vars(owner).get(name)))
        setattr(owner, name, timed)

    def stop(self) -> None:
        for owner, name, original in self.originals:
            setattr(owner, name, original) if original else delattr(owner, name)


def _forget_checks() -> None:
    """In one process, a role would find in these caches what other roles have checked."""
    signed._known_signers.clear()
    for cached in (bls.verify, bls.parse_signature, threshold._interpolate):
        cached.cache_clear()


def _is_client_model(it: Engine | LayerRunner | Executor, *rest: Any) -> bool:
    """An executor has no config, but the standing task's model is far smaller than any of the benchmarks'."""
    if isinstance(it, Executor):
        return len(it.weights) > _STANDING_PARAMETERS
    return it.config.input_shape == (1, 28, 28)


def _is_client_work(_: BlockProducer, trainer: Trainer, *rest: Any) -> bool:
    return not trainer.assignment.is_standing


def _is_client_block(_: BlockVerifier, candidate: wire.Candidate, *rest: Any) -> bool:
    _forget_checks()
    return not candidate.task.is_standing


def _is_client_evidence(network: bytes, packet: bytes) -> bool:
    message = read_as(wire.BlockEvidence, network, packet)
    _forget_checks()
    return message is not None and len(message.evidence.batch) > _STANDING_BATCH_BYTES


def _is_peers_message(session: MinerSession, messages: Sequence[ItRes]) -> bool:
    _forget_checks()
    return not session.task.is_standing


def _watch_roles() -> Stopwatch:
    watch = Stopwatch()
    for label, (owner, method) in _ENGINE_STEPS.items():
        watch.watch(label, owner, method, _is_client_model)
    watch.watch("signing and logging", Trainer, "announce", lambda it, *_: not it.assignment.is_standing)
    watch.watch("checking the messages in a peer's packet", MinerSession, "_take_messages", _is_peers_message)
    watch.watch("nonces", BlockProducer, "find_nonce", _is_client_work)
    watch.watch("decoding a block's evidence", role, "unpack", _is_client_evidence)
    watch.watch("verifying the block", BlockVerifier, "verify", _is_client_block)
    return watch


def measure_task(name: str, epochs: int, iteration_ms: int) -> dict[str, Any]:
    world, watch = World(0, NodeCounts(miner=MINERS[name])), _watch_roles()
    world.iteration_ms = iteration_ms
    task = pouw.Task.from_dict(read_task(name, stop={"epochs": epochs}))
    try:
        train_simulated(read_fashion(), task, MINERS[name], 0, world)
    finally:
        watch.stop()
    steps = {label: median(times) for label, times in watch.times.items()}
    verifying = steps["decoding a block's evidence"] + steps["verifying the block"]
    return {
        "steps": steps,
        # As if every iteration drew, though those that committed to an outdated block do not.
        "nonces_share_of_an_iteration": steps["nonces"] / steps["whole iteration"],
        "verification_in_iterations": verifying / steps["whole iteration"],
    }


def _time(action: Callable[[], object]) -> float:
    times = []
    for _ in range(15):
        started = time.perf_counter()
        action()
        times.append(1e3 * (time.perf_counter() - started))
    return median(times)


def measure_kernels() -> dict[str, dict[str, float]]:
    """On the shapes of the wide task's middle layer, beside the same step in float32 torch."""
    backend, random = choose_backend(), np.random.default_rng(0)
    x, w = (random.standard_normal(shape, np.float32) for shape in ((1024, 512), (1024, 1024)))
    bias, weights = np.zeros(len(w), np.float32), np.zeros(w.size, np.float32)
    residual = random.uniform(-1, 1, w.size).astype(np.float32)
    tally = backend.load_tally((np.zeros(w.size, np.int8), np.zeros(0, np.int32)))
    inputs, matrix, matrices = (
        backend.quantize(x, 127),
        backend.quantize(w, 127),
        MatrixLayout([0], [w.shape]),
    )
    tx, tw, t_bias, t_residual = map(torch.tensor, (x, w, bias[:, None], residual.reshape(w.shape)))
    t_tally = torch.zeros(w.shape, dtype=torch.int32)

    # At this rate about 1 entry in 400 crosses tau in each step, as in the wide task.
    gradient, rate = random.standard_normal(x.shape, np.float32), 2.8e-4
    factors, t_gradient = (
        [(backend.quantize(gradient, 127), inputs.transposed())],
        torch.tensor(gradient),
    )

    def round_tensor(values: torch.Tensor) -> torch.Tensor:
        return (values * (127 / values.abs().max())).round().to(torch.int8)

    def drain_tensor() -> None:
        flat = t_residual.addmm_(t_gradient, tx.T, alpha=rate).view(-1)
        (over,) = (flat.abs() > 1).nonzero(as_tuple=True)
        flat[over] -= flat[over].sign()

    pairs = {
        "product, bias and ReLU": (
            lambda: backend.gated_product(matrix, inputs, bias, 0.0),
            lambda: torch.addmm(t_bias, tw, tx).relu_(),
        ),
        "rounding activations": (lambda: backend.quantize(x, 127), lambda: round_tensor(tx)),
        "look-ahead and rounding": (
            lambda: backend.round_ahead(w.ravel(), tally, 0.1, residual, 0.1, weights, matrices, 127),
            lambda: round_tensor(tw - 0.1 * t_tally - 0.1 * t_residual),
        ),
        "weights' gradient, residual and map": (
            lambda: backend.drain_products(residual, weights, matrices, factors, rate, 1.0),
            drain_tensor,
        ),
    }
    return {name: {"ours": _time(ours), "torch": _time(theirs)} for name, (ours, theirs) in pairs.items()}


if __name__ == "__main__":
    torch.set_num_threads(1)
    tune_process()
    tasks = {"reference": (6, 4), "wide": (4, 30), "cnn": (1, 20)}
    results = {name: measure_task(name, *settings) for name, settings in tasks.items()}
    save("steps", {"backend": choose_backend().name, "kernels": measure_kernels(), **results})
