"""A world of several sites, whose nodes reach each other only through their gateways."""

from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass
from functools import partial

from actors.core.context import RoleSetup
from actors.core.links import Address, Contact, LinkEffect, wrap_outbound
from actors.core.role import Role
from actors.roles.catalogue import NodeCounts
from actors.roles.gateway.identity import GatewayConfig, compute_pin, derive_tls_key
from actors.roles.gateway.role import Gateway
from actors.simulator.internet import Internet, Line
from actors.simulator.world import Host, World
from chain.params import Params
from chain.task.spec.pricing import TicketLimits

PORT = 7077


@dataclass(frozen=True)
class SitePlan:
    """One site. It gets a gateway, and a replica unless it is the founder's."""

    name: str
    # A name that the world lacks is a newcomer, without coins.
    nodes: tuple[str, ...] = ()
    listens: bool = False
    round_trip_ms: int = 50
    megabits: float = 50
    # The sites that its invite names. By default, the founder's.
    contacts: tuple[str, ...] = ()


class SiteWorld(World):
    """The first site is the founder's. It has every node that no other site lists."""

    def __init__(
        self,
        seed: int,
        node_counts: NodeCounts,
        params: Params,
        plans: Sequence[SitePlan],
        overrides: Mapping[str, Callable[[RoleSetup], Role]] | None = None,
        limits: Mapping[str, TicketLimits] | None = None,
    ) -> None:
        self._plans = plans
        self.internet = Internet(lambda: self.now_ms, self.at)
        self.lines: dict[str, Line] = {}
        self.gateways: dict[str, Host] = {}
        super().__init__(seed, node_counts, params, overrides, limits)

    def _start_all(self) -> None:
        for host in self.hosts.values():
            host.site = self._plans[0].name
        for plan in self._plans:
            self._build_site(plan)
        super()._start_all()

    def add_site(self, plan: SitePlan) -> None:
        self._build_site(plan)
        self.start_site(plan.name)

    def _build_site(self, plan: SitePlan) -> None:
        own = [f"{role}-{len(self.list_hosts(role))}" for role in ("gateway", "replica")]
        for name in (*plan.nodes, *(own if self.lines else own[:1])):
            (self.hosts.get(name) or self._add_host(name)).site = plan.name
        gateway = self.gateways[plan.name] = self.hosts[own[0]]
        contacts = tuple(map(self.find_contact, plan.contacts or list(self.lines)[:1]))
        ip, pin = self.make_ip(), compute_pin(derive_tls_key(gateway.keys).public_key())
        address = Address(ip, PORT) if plan.listens else None
        line = Line(plan.round_trip_ms, plan.megabits, ip, address, pin, partial(self._call, gateway))
        self.lines[plan.name] = line
        self.internet.lines.append(line)
        gateway.make_role = partial(
            gateway.make_role, config=GatewayConfig((address,) if address else (), contacts)
        )  # type: ignore[call-arg]

    def make_ip(self) -> str:
        """A private one, so that no run names a real machine."""
        return "10." + ".".join(str(self.random.randint(1, 254)) for _ in range(3))

    def find_contact(self, site: str) -> Contact:
        line = self.lines[site]
        if line.address is None:
            raise LookupError(f"{site} does not listen")
        return Contact(self.gateways[site].keys.node, line.address, line.pin)

    def get_gateway(self, site: str) -> Gateway:
        return self.get_role(self.gateways[site].name, Gateway)

    def list_names(self, site: str) -> list[str]:
        return [name for name, host in self.hosts.items() if host.site == site]

    # Faults

    def start_site(self, site: str) -> None:
        for name in self.list_names(site):
            self.start(name)

    def stop_site(self, site: str) -> None:
        for name in self.list_names(site):
            self.crash(name)

    def crash(self, name: str) -> None:
        super().crash(name)
        host = self.hosts[name]
        if self.gateways[host.site] is host:
            self.internet.reset(self.lines[host.site])

    def set_line(self, site: str, is_up: bool) -> None:
        self.lines[site].is_up = is_up
        self.internet.resume()

    def split(self, sites: Iterable[str]) -> None:
        """Cut these sites off from all others. With none, heal."""
        apart = set(sites)
        for site, line in self.lines.items():
            line.side = site in apart
        self.internet.resume()

    # Carrying packets and frames

    def _call(self, host: Host, order: Callable[[Gateway], None]) -> bool:
        gateway = host.role
        if isinstance(gateway, Gateway):
            self.command(host.name, partial(order, gateway))
        return gateway is not None

    def _use_socket(self, host: Host, effect: LinkEffect) -> None:
        self.internet.perform(self.lines[host.site], effect)

    def _transmit(self, source: Host, to: Iterable[bytes], packet: bytes) -> None:
        nodes, gateway = list(to), self.gateways[source.site]
        local = [node for node in nodes if node in self._by_node and self._by_node[node].site == source.site]
        super()._transmit(source, local, packet)
        if source is not gateway and len(local) < len(nodes):
            foreign = [node for node in nodes if node not in local]
            super()._transmit(source, [gateway.keys.node], wrap_outbound(foreign, packet))
