"""Which machine each role runs on, and what it asks Ray for."""

from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass

from actors.cluster.errors import UnsuitableClusterError
from actors.roles.catalogue import GATEWAY, find_role
from actors.roles.founding import STANDING_MINERS, STANDING_SUPERVISORS
from chain.crypto.threshold import compute_threshold

_MIB = 1 << 20
# Roles mostly wait, so they reserve little. These figures only keep a cluster from being overfilled.
# A wallet's agent and the gateway run on the launching machine, and a cluster's head often offers no CPUs.
_CPUS = {"miner": 0.2, "client": 0.0, "gateway": 0.0}
_OTHER_CPUS = 0.02
_MEMORY_BYTES = {"supervisor": 100 * _MIB, "client": 100 * _MIB}
MAX_MEMORY_BYTES = 200 * _MIB
# Ray counts resources in these parts of a whole.
_GPU_PARTS = 10_000


@dataclass(frozen=True)
class Machine:
    """One machine of the cluster, with Ray's ID for it and the resources that it has free."""

    id: str
    address: str
    cpus: float
    gpus: float
    memory_bytes: float


@dataclass(frozen=True)
class Placement:
    """The machine that a node is to run on, and what it reserves there."""

    machine: Machine
    cpus: float
    gpus: float
    memory_bytes: int


def place_roles(
    names: Sequence[str], machines: Sequence[Machine], homes: Mapping[str, str]
) -> dict[str, Placement]:
    """Each role's members are spread over the machines. `homes` says where a node's key already is.

    A node whose machine is gone is left out, unless it is a replica, which can start again from nothing.
    """
    addresses = {machine.address for machine in machines}
    names = [
        name for name in names if homes.get(name, "") in addresses | {""} or find_role(name) == "replica"
    ]
    homes = _part_replicas(names, homes)
    chosen: dict[str, Machine] = {}
    for name in sorted(
        names, key=lambda name: (homes.get(name) not in addresses, find_role(name) != "miner")
    ):
        allowed = [machine for machine in machines if machine.address == homes.get(name)] or machines
        chosen[name] = _choose(name, allowed, chosen)
    gpus = {name: share for machine in machines for name, share in _share_gpus(machine, chosen).items()}
    return {
        name: Placement(chosen[name], _count_cpus(name), gpus.get(name, 0.0), _count_memory(name))
        for name in names
    }


def _share_gpus(machine: Machine, chosen: Mapping[str, Machine]) -> dict[str, float]:
    """Miners come first. Verifiers mostly wait, so they get only the GPUs that no miner needs."""
    shares: dict[str, float] = {}
    spare = int(machine.gpus)
    for role in ("miner", "verifier"):
        tenants = [name for name, its in chosen.items() if its is machine and find_role(name) == role]
        if tenants and spare > 0:
            shares.update(zip(tenants, _cut_gpus(spare, len(tenants)), strict=True))
        spare -= len(tenants)
    return shares


def _cut_gpus(gpus: int, tenants: int) -> list[float]:
    """A share for each tenant, such that no GPU is idle while another is shared.

    Ray packs shares onto as few GPUs as it can, in whichever order they come. With fractions of two sizes it
    could leave no room for the last one. So some tenants get a whole GPU, and the others equal fractions.
    """
    if tenants <= gpus:
        return [1.0] * tenants
    sharers = -(-tenants // gpus)
    whole = (gpus * sharers - tenants) // (sharers - 1)
    return [1.0] * whole + [_GPU_PARTS // sharers / _GPU_PARTS] * (tenants - whole)


def find_homes(recorded: Mapping[str, str], keys: Mapping[str, Collection[str]], here: str) -> dict[str, str]:
    """Where each node must run, from the charter's machines and the keys that machines were seen to hold.

    The charter decides, since on a shared file system every machine sees every key. It yields only if its
    machine is gone or lacks the key, and the key is here, as when this machine has a new address. A key that
    all machines hold then ties its node to none.
    """
    homes = dict(recorded)
    for name in keys[here]:
        if name not in keys.get(recorded.get(name, ""), ()):
            homes[name] = here
            if len(keys) > 1 and all(name in held for held in keys.values()):
                del homes[name]
    return homes


def _part_replicas(names: Sequence[str], homes: Mapping[str, str]) -> dict[str, str]:
    """Of replicas that last shared a machine, tie only the first to it, so that the others can move."""
    replicas = [name for name in names if find_role(name) == "replica" and name in homes]
    stayers = {homes[name]: name for name in reversed(replicas)}.values()
    return {name: home for name, home in homes.items() if name not in replicas or name in stayers}


def check_standing_members(places: Mapping[str, Placement], homes: Mapping[str, str]) -> None:
    """Without the standing task no block comes, and everything would wait for ever.

    A site with a gateway is not asked for it, since the task's members may be any site's.
    """
    if GATEWAY in places:
        return
    needs = (
        ("supervisor", STANDING_SUPERVISORS, compute_threshold(STANDING_SUPERVISORS)),
        ("miner", STANDING_MINERS, 1),
    )
    for role, members, needed in needs:
        names = [f"{role}-{index}" for index in range(members)]
        absent = [name for name in names if name in homes and name not in places]
        if members - len(absent) < needed:
            listed = " and ".join(f"{name} (on {homes[name]})" for name in absent)
            raise UnsuitableClusterError(
                f"the machines of {listed} are not in the cluster; wait until `ray status` counts them"
            )


def _count_cpus(name: str) -> float:
    return _CPUS.get(find_role(name), _OTHER_CPUS)


def _count_memory(name: str) -> int:
    return _MEMORY_BYTES.get(find_role(name), MAX_MEMORY_BYTES)


def _choose(name: str, machines: Sequence[Machine], chosen: Mapping[str, Machine]) -> Machine:
    role = find_role(name)

    def list_tenants(machine: Machine) -> list[str]:
        return [other for other, its in chosen.items() if its is machine]

    def has_room(machine: Machine) -> bool:
        tenants = [*list_tenants(machine), name]
        has_cpus = sum(map(_count_cpus, tenants)) <= machine.cpus + 1e-6
        return has_cpus and sum(map(_count_memory, tenants)) <= machine.memory_bytes

    def rank(machine: Machine) -> tuple[bool, float, int]:
        tenants = list_tenants(machine)
        fellows = sum(find_role(other) == role for other in tenants)
        if role != "miner":
            return False, fellows, len(tenants)
        return machine.gpus < 1, fellows / (int(machine.gpus) or machine.cpus), len(tenants)

    roomy = list(filter(has_room, machines))
    if not roomy:
        cpus, memory = sum(it.cpus for it in machines), sum(it.memory_bytes for it in machines) / (1 << 30)
        raise UnsuitableClusterError(
            f"the cluster is too small: its {round(cpus, 1):g} free CPUs and {memory:.1f} GiB leave no room "
            f"for {name} (a miner takes {_CPUS['miner']} CPUs and {MAX_MEMORY_BYTES // _MIB} MiB); "
            "ask for fewer miners or add machines"
        )
    return min(roomy, key=rank)
