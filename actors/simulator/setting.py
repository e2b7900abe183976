"""The network and task of a simulated run: the production rules, short timeouts and a small model."""

import dataclasses
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field

from msgspec.structs import replace

from actors.core.context import RoleSetup
from actors.core.role import Role
from actors.roles.catalogue import NodeCounts
from actors.roles.founding import cut_standing_data, define_standing_task
from actors.simulator.sites import SitePlan
from chain.params import COIN, LOCAL, Params
from chain.task.spec.definition import Holdout, StopRule, TaskDefinition
from chain.task.spec.pricing import TicketLimits

FEE_ATOMS = 100 * COIN

# The `local` preset with shorter timeouts, so that a fault plays out within one short task.
FAST_PARAMS = replace(
    LOCAL,
    block_interval_ms=800,
    client_block_interval_ms=800,
    easiest_bits=0x207FFFFF,
    draw_expiry_ms=15_000,
    step_timeout_ms=6_000,
    stall_timeout_ms=25_000,
    late_reveal_ms=15_000,
    # A task here has a few hundred iterations, where a real one has tens of thousands.
    audit_one_in=16,
    audit_timeout_ms=2_000,
    offline_ms=3_000,
    probe_ms=500,
    slot_interval_ms=400,
    standing_slot_interval_ms=400,
    leader_timeout_ms=2_000,
    standing_iteration_ms=130,
)


def define_task(miners: int = 3, epochs: int = 4) -> TaskDefinition:
    """A perceptron with 1,810 weights on the bundled digits. An epoch has about 35 iterations."""
    standing = define_standing_task()
    return replace(
        standing,
        name="simulated",
        config=replace(standing.config, optimizer=replace(standing.config.optimizer, learning_rate=0.25)),
        miners=miners,
        stop=StopRule(epochs),
        test_fraction_ppm=300_000,
        validation=Holdout(100_000),
    )


@dataclass(frozen=True)
class ScenarioSetting:
    """Who takes part in a run, under which constants, and what the client asks for."""

    definition: TaskDefinition = field(default_factory=define_task)
    fragments: tuple[bytes, ...] = field(default_factory=lambda: cut_standing_data()[1], repr=False)
    # The base weights of a graph, by their hashes.
    weights: Mapping[bytes, bytes] = field(default_factory=dict, repr=False)
    supervisors: int = 3
    params: Params = FAST_PARAMS
    # How long a miner computes for one iteration of the client's task, in simulated time.
    iteration_ms: int = 40
    # By the name of the host that runs each. The invariants allow these hosts to lose their stakes.
    cheaters: Mapping[str, Callable[[RoleSetup], Role]] = field(default_factory=dict)
    # Spares start once the task has its workers, so everyone else is sure of a seat.
    spare_miners: int = 0
    spare_supervisors: int = 0
    spare_verifiers: int = 0
    # More nodes, by role. They run from the start, so the draw decides which of them get seats.
    extra_nodes: Mapping[str, int] = field(default_factory=dict)
    clients: int = 1
    fee_atoms: int = FEE_ATOMS
    # By the name of the host, for those whose tickets state limits.
    limits: Mapping[str, TicketLimits] = field(default_factory=dict)
    # With none, all nodes are one owner's, and there are no gateways.
    sites: tuple[SitePlan, ...] = ()

    @property
    def node_counts(self) -> NodeCounts:
        usual = NodeCounts()
        counts = NodeCounts(
            miner=self.definition.miners + self.spare_miners,
            supervisor=self.supervisors + self.spare_supervisors,
            verifier=max(usual.verifier, self.params.verifiers) + self.spare_verifiers,
            evaluator=max(usual.evaluator, self.params.evaluators),
            client=self.clients,
        )
        return dataclasses.replace(
            counts, **{role: getattr(counts, role) + more for role, more in self.extra_nodes.items()}
        )

    @property
    def spares(self) -> list[str]:
        seated = dataclasses.replace(
            self, spare_miners=0, spare_supervisors=0, spare_verifiers=0
        ).node_counts.list_names()
        return [name for name in self.node_counts.list_names() if name not in seated]


# The same, with the real share of spot checks. Scenarios that weigh a cheat's profit use it.
REAL_AUDITS = replace(FAST_PARAMS, audit_one_in=LOCAL.audit_one_in)
