"""The replicas' collective group. It spreads blocks and transactions, and forms again when a member fails.

A collective needs every member to call it, so whoever has something to say rings the others for a round.
Replicas outside the group, and all of them while there is none, get the packets by plain actor calls.
"""

import logging
import os
import secrets
import socket
import threading
import time
from collections import deque
from collections.abc import Callable
from dataclasses import dataclass
from datetime import timedelta
from typing import Any

import numpy as np
import psutil
import ray

from actors.cluster.directory import Directory
from chain.codec import decode, encode

logger = logging.getLogger(__name__)

# Ray can destroy and form again only a group of this name.
_GROUP = "default"
_TIMEOUT = timedelta(seconds=4)
_ROLL_CALL_SECONDS = 1.0
# Most rounds fit in one frame. Larger ones take a second allgather for the rest.
_FRAME_BYTES = 16_384
_ROUND_BYTES = 8 << 20


@dataclass(frozen=True)
class Invitation:
    """A call to join a new group: who is in it, and the address at which they meet."""

    # A random name for this group, which tells it from earlier ones of the same members.
    generation: str
    members: tuple[bytes, ...]
    host: str
    port: int


class ReplicaGroup:
    """One replica's membership of the collective group, kept up by a thread of its own.

    In a *round*, every member hands in its waiting packets, and gets those of all the others.
    """

    def __init__(self, node: bytes, deliver: Callable[..., None]) -> None:
        self._node, self._deliver = node, deliver
        self._directory = Directory()
        self._outgoing: deque[bytes] = deque()
        self._wake = threading.Event()
        self._group: Invitation | None = None
        self._invitation: Invitation | None = None
        self._rung: dict[str, int] = {}
        self._round = 0
        self._roll_call: dict[bytes, ray.ObjectRef[str | None]] = {}
        self._roll_call_at = 0.0
        self._is_ready = False
        self.rounds = 0
        threading.Thread(target=self._load, name="load torch", daemon=True).start()
        threading.Thread(target=self._run, name="gossip", daemon=True).start()

    @property
    def size(self) -> int:
        return len(self._group.members) if self._group else 0

    # Called from other threads

    def publish(self, packet: bytes) -> None:
        self._outgoing.append(packet)
        self._wake.set()

    def answer_roll_call(self) -> str | None:
        """The generation of its group, empty for none, or None if it cannot join one yet."""
        return (self._group.generation if self._group else "") if self._is_ready else None

    def invite(self, invitation: Invitation) -> None:
        self._invitation = invitation
        self._wake.set()

    def ring(self, generation: str, round_number: int) -> None:
        """Another member has begun this round, and waits for this one to join in."""
        self._rung = {generation: max(round_number, self._rung.get(generation, 0))}
        self._wake.set()

    def _load(self) -> None:
        import ray.util.collective  # noqa: F401

        self._is_ready = True

    # On the group's own thread, where a hung collective holds up nothing else

    def _run(self) -> None:
        while True:
            self._wake.wait(_ROLL_CALL_SECONDS if self._is_complete() else _ROLL_CALL_SECONDS / 5)
            self._wake.clear()
            try:
                self._work()
            except Exception as error:
                logger.warning("the replica group broke: %s", str(error).partition("\n")[0])
                self._leave()

    def _is_complete(self) -> bool:
        return self._group is not None and set(self._group.members) == set(self._directory.list_replicas())

    def _work(self) -> None:
        invitation, self._invitation = self._invitation, None
        if invitation is not None:
            self._join(invitation)
        elif self._is_ready and not self._is_complete():
            self._convene()
        while self._outgoing or (self._group and self._rung.get(self._group.generation, 0) > self._round):
            self._spread()

    def _spread(self) -> None:
        packets: list[bytes] = []
        while self._outgoing and sum(map(len, packets)) < _ROUND_BYTES:
            packets.append(self._outgoing.popleft())
        reached: tuple[bytes, ...] = (self._node,)
        try:
            if group := self._group:
                self._exchange(group, packets)
                reached += group.members
        finally:
            for node in self._directory.list_replicas() if packets else ():
                if node not in reached:
                    self._directory.call(node, "deliver", *packets)

    def _exchange(self, group: Invitation, packets: list[bytes]) -> None:
        self._round += 1
        if self._rung.get(group.generation, 0) < self._round:
            for node in group.members:
                if node != self._node:
                    self._directory.call(node, "ring", group.generation, self._round)
        data = encode(packets)
        data = len(data).to_bytes(8, "big") + data
        frames = _allgather(data[:_FRAME_BYTES], _FRAME_BYTES, len(group.members))
        ends = [8 + int.from_bytes(frame[:8], "big") for frame in frames]
        if max(ends) > _FRAME_BYTES:
            rests = _allgather(data[_FRAME_BYTES:], max(ends) - _FRAME_BYTES, len(group.members))
            frames = [frame + rest for frame, rest in zip(frames, rests, strict=True)]
        self.rounds += 1
        for node, frame, end in zip(group.members, frames, ends, strict=True):
            if node != self._node and (received := decode(list[bytes], frame[8:end])):
                self._deliver(*received)

    def _convene(self) -> None:
        """Ask who is there. The lowest key among those who answer forms a group of them."""
        waited = time.monotonic() - self._roll_call_at
        answered = (
            ray.wait(list(self._roll_call.values()), num_returns=len(self._roll_call), timeout=0)[0]
            if self._roll_call
            else []
        )
        if waited < _ROLL_CALL_SECONDS and (not answered or len(answered) < len(self._roll_call)):
            return
        answers = {self._node: self.answer_roll_call()}
        answers.update((node, _read_answer(ref)) for node, ref in self._roll_call.items() if ref in answered)
        live = tuple(sorted(node for node, generation in answers.items() if generation is not None))
        is_settled = (
            self._group
            and all(answers[node] == self._group.generation for node in live)
            and self._group.members == live
        )
        self._roll_call = {}
        if len(live) > 1 and live[0] == self._node and not is_settled:
            self._host(live)
        elif waited >= _ROLL_CALL_SECONDS:
            self._call_roll()

    def _call_roll(self) -> None:
        self._roll_call_at = time.monotonic()
        for node in self._directory.list_replicas():
            if node != self._node and (answer := self._directory.call(node, "answer_roll_call")):
                self._roll_call[node] = answer

    def _host(self, members: tuple[bytes, ...]) -> None:
        host = ray.util.get_node_ip_address()
        # Bound here, because torch's own store would listen on every interface.
        listener = socket.create_server((host, 0), family=socket.AF_INET6 if ":" in host else socket.AF_INET)
        invitation = Invitation(secrets.token_hex(8), members, host, listener.getsockname()[1])
        for node in members[1:]:
            self._directory.call(node, "invite", invitation)
        self._join(invitation, listener.detach())

    def _join(self, invitation: Invitation, listener: int | None = None) -> None:
        """Ray's own rendezvous gives no way to time out a collective, so torch's group is made first."""
        import torch.distributed as distributed
        from ray.util import collective

        self._leave()
        size, rank = len(invitation.members), invitation.members.index(self._node)
        os.environ.setdefault("GLOO_SOCKET_IFNAME", _find_interface(ray.util.get_node_ip_address()))
        store = distributed.TCPStore(  # type: ignore[attr-defined]
            invitation.host,
            invitation.port,
            size,
            rank == 0,
            _TIMEOUT,
            wait_for_workers=False,
            master_listen_fd=listener,
        )
        distributed.init_process_group("gloo", store=store, rank=rank, world_size=size, timeout=_TIMEOUT)
        collective.init_collective_group(size, rank, "gloo", _GROUP)  # type: ignore[arg-type]
        self._group, self._round = invitation, 0
        logger.info("joined a replica group of %d as rank %d", size, rank)

    def _leave(self) -> None:
        self._group = None
        if self._is_ready:
            import torch.distributed as distributed
            from ray.util import collective

            if collective.is_group_initialized(_GROUP):
                collective.destroy_collective_group(_GROUP)
            if distributed.is_initialized():
                distributed.destroy_process_group()
            # Torch names a group by this count, and a failed join leaves it higher than a restarted peer's.
            distributed.distributed_c10d._world.group_count = 0


def _read_answer(reference: "ray.ObjectRef[str | None]") -> str | None:
    try:
        answer: str | None = ray.get(reference)
    except ray.exceptions.RayError:
        return None
    return answer


def _allgather(data: bytes, size: int, members: int) -> list[bytes]:
    from ray.util import collective

    gathered: list[Any] = [np.empty(size, np.uint8) for _ in range(members)]
    collective.allgather(gathered, np.frombuffer(bytearray(data.ljust(size, b"\0")), np.uint8), _GROUP)
    return [array.tobytes() for array in gathered]


def _find_interface(address: str) -> str:
    interfaces = psutil.net_if_addrs().items()
    return next((name for name, entries in interfaces if any(it.address == address for it in entries)), "lo")
