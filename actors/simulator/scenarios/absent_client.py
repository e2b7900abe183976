"""A client closes its laptop once its data is handed over, and comes back for the model."""

from collections import defaultdict
from collections.abc import Iterator
from itertools import chain

from msgspec.structs import replace

from actors.core import wire
from actors.core.context import Effect, Send, SendCached
from actors.datasets import load_digits
from actors.roles.client.role import Client
from actors.roles.escrow.custodian import CIPHERTEXTS, HELD_SHARES
from actors.simulator.packet_filter import find_packet, read_as
from actors.simulator.scenarios.expectations import expect_no_harm
from actors.simulator.scenarios.scenario import Scenario
from actors.simulator.setting import ScenarioSetting, define_task
from actors.simulator.simulation import Simulation
from actors.simulator.sites import SitePlan
from actors.simulator.world import Host
from chain.crypto.hashes import hash_of
from chain.task.spec.data import DataSplit, cut_fragments, decode_rows
from chain.work import Rows

CLIENT, LAPTOP = "client-0", "laptop"
SITES = (
    SitePlan("founder", listens=True),
    SitePlan("stranger", ("miner-2", "evaluator-1", "evaluator-2")),
    SitePlan(LAPTOP, (CLIENT,)),
)
_WORKERS = ("miner", "supervisor", "verifier")


class Eavesdropper:
    """Keeps all that is sent to miners, supervisors and verifiers, and every frame on the internet."""

    def __init__(self, simulation: Simulation) -> None:
        world = self._world = simulation.sites
        self._workers = {host.keys.node: host for role in _WORKERS for host in world.list_hosts(role)}
        self.packets: dict[bytes, set[bytes]] = defaultdict(set)
        self.shares: set[bytes] = set()
        self.frames: list[bytes] = []
        world.observers.append(self._observe)
        world.internet.taps.append(lambda source, target, frame: self.frames.append(frame))

    def _observe(self, host: Host, effect: Effect) -> None:
        message = read_as(wire.EscrowShare, self._world.genesis.hash, find_packet(effect))
        if message and message.share:
            self.shares.add(message.share.body.value)
        if isinstance(effect, Send | SendCached):
            to = (effect.to,) if isinstance(effect, SendCached) else effect.to
            packet = effect.packet if isinstance(effect, Send) else host.packet_cache[effect.key]
            for node in self._workers.keys() & to:
                self.packets[node].add(packet)

    def list_knowers(self, secrets: list[bytes]) -> list[str]:
        """The workers who were sent one of these, or have it on their disks."""
        return [host.name for host in self._workers.values() if _holds_any(self._list_seen(host), secrets)]

    def _list_seen(self, host: Host) -> Iterator[bytes]:
        return chain(self.packets[host.keys.node], (value for _, value in host.disk.scan(b"")))

    def has_overheard(self, secrets: list[bytes]) -> bool:
        return _holds_any(iter(self.frames), secrets)


def _holds_any(texts: Iterator[bytes], secrets: list[bytes]) -> bool:
    whole = b"".join(texts)
    return any(secret in whole for secret in secrets)


def _sample_rows(simulation: Simulation, indices: list[int]) -> list[bytes]:
    """The features of each fragment's first row. Rows travel and are stored in whole fragments."""
    definition, fragments = simulation.setting.definition, simulation.setting.fragments
    return [decode_rows(definition, fragments[index]).features[0].tobytes() for index in indices]


def wait_for_hand_over(simulation: Simulation) -> None:
    client, key = simulation.world.get_role(CLIENT, Client), simulation.jobs[0][1]
    simulation.wait_until(lambda: client.read_status(key).is_handed_over, "the data is handed over")


def _leave_and_return(simulation: Simulation) -> None:
    eavesdropper = Eavesdropper(simulation)
    wait_for_hand_over(simulation)
    simulation.expect(simulation.task.phase == "training", "the data is handed over before training ends")
    simulation.event_log.note("the client's site stops")
    simulation.sites.stop_site(LAPTOP)
    simulation.wait_until(lambda: simulation.task.phase == "closed", "the task closes")
    simulation.event_log.note("the client's site starts again")
    simulation.sites.start_site(LAPTOP)
    simulation.finish()
    _expect_secrecy(simulation, eavesdropper)


def _expect_secrecy(simulation: Simulation, eavesdropper: Eavesdropper) -> None:
    """The same search must find the training rows, or it would prove nothing to miss the test rows."""
    terms = simulation.task.terms
    split = DataSplit(terms.definition, terms.seed)
    trainers = set(map(simulation.world.name_node, simulation.task.list_workers()))
    knowers = eavesdropper.list_knowers(_sample_rows(simulation, split.training[:1]))
    # A short row may be in both parts.
    training = b"".join(simulation.setting.fragments[index] for index in split.training)
    secrets = [
        *(row for row in _sample_rows(simulation, split.test) if row not in training),
        *eavesdropper.shares,
    ]
    is_secret = trainers.issubset(knowers) and eavesdropper.shares and not eavesdropper.list_knowers(secrets)
    simulation.expect(is_secret, "no worker or auditor sees a test row or a share of the key")
    is_sealed = eavesdropper.frames and not eavesdropper.has_overheard(secrets)
    simulation.expect(is_sealed, "no frame on the internet shows either")


def _judge(simulation: Simulation) -> None:
    expect_no_harm(simulation)
    disks = [host.disk for host in simulation.world.list_hosts("evaluator")]
    is_erased = not any(HELD_SHARES.values(disk) or CIPHERTEXTS.values(disk) for disk in disks)
    simulation.expect(is_erased, "the custodians have erased their shares and the ciphertext")


def _make_setting() -> ScenarioSetting:
    """The digits are mirrored, since everyone has them as they are, for the standing task."""
    digits = load_digits()
    mirrored = Rows(digits.features[..., ::-1].copy(), digits.targets)
    declaration, fragments = cut_fragments(mirrored, hash_of("mirrored digits"))
    return ScenarioSetting(replace(define_task(epochs=4), data=declaration), fragments, sites=SITES)


ABSENT_CLIENT = Scenario(
    "The client's site stops after the hand-over, and starts again after settlement.",
    _make_setting(),
    _judge,
    _leave_and_return,
)
