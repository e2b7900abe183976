"""What a role exports through ray.util.metrics. Ray serves them to Prometheus."""

import time

from ray.util.metrics import Gauge

from actors.cluster.transport import RayTransport
from actors.core.role import Role
from actors.roles.miner.role import Miner
from actors.roles.participant.role import Participant
from actors.roles.replica.role import Replica
from actors.roles.supervisor.role import Supervisor
from actors.roles.verifier.role import Verifier

_INTERVAL_SECONDS = 5.0


def measure(role: Role) -> dict[str, int]:
    figures = {}
    if isinstance(role, Replica):
        figures["height"] = role.chain.head.tip.height
        figures["mempool_transactions"] = len(role.mempool.entries)
        figures["rejected_blocks"] = role.rejections.total()
    elif isinstance(role, Participant) and role.link.view:
        figures["height"] = role.link.view.head.tip.height
        figures["tickets"] = len(role.link.view.tickets)
        figures["sessions"] = len(role.sessions)
    if isinstance(role, Miner):
        figures["iterations"] = sum(it.trainer.count for it in role.sessions.values() if it.trainer)
    elif isinstance(role, Supervisor):
        figures["slots"] = sum(
            it.recorder.history.next_number for it in role.sessions.values() if it.recorder
        )
    elif isinstance(role, Verifier):
        figures["rejected_blocks"] = role.block_verifier.rejections.total()
    return figures


class Metrics:
    """One node's gauges, which it renews every few seconds."""

    def __init__(self, name: str, transport: RayTransport) -> None:
        self._name, self._transport = name, transport
        self._gauges: dict[str, Gauge] = {}
        self._received_packets = 0
        self._due = 0.0

    def record(self, role: Role, received_packets: int) -> None:
        self._received_packets += received_packets
        if time.monotonic() < self._due:
            return
        self._due = time.monotonic() + _INTERVAL_SECONDS
        traffic = {
            "received_packets": self._received_packets,
            "sent_packets": self._transport.sent_packets,
            "actor_calls": self._transport.calls,
            "sent_bytes": self._transport.sent_bytes,
            "shelved_objects": len(self._transport.packet_cache),
        }
        for key, value in (measure(role) | traffic).items():
            if key not in self._gauges:
                self._gauges[key] = Gauge(f"pouw_{key}", key.replace("_", " "), tag_keys=("role",))
            self._gauges[key].set(value, {"role": self._name})
