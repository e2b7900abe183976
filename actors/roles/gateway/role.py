"""The gateway's role: packets from this site's nodes go out in parcels, and parcels come in as packets."""

import logging
from collections import defaultdict
from collections.abc import Iterable

from msgspec.structs import replace

from actors.core import wire
from actors.core.context import RoleSetup, Send, StepResult
from actors.core.links import Contact, Failure, unwrap_outbound
from actors.core.role import Role
from actors.roles.gateway import frames, status
from actors.roles.gateway.admission import CROSSINGS, PUSH_BYTES, Admission, find_kind
from actors.roles.gateway.connection import Connection
from actors.roles.gateway.dialler import Dialler
from actors.roles.gateway.downloads import Downloads
from actors.roles.gateway.identity import GatewayConfig
from actors.roles.gateway.links import Links
from actors.roles.gateway.own_record import OwnRecord
from actors.roles.gateway.record_gossip import RecordGossip
from actors.roles.gateway.reporting import Reporter
from actors.roles.gateway.router import Router
from actors.roles.gateway.site_table import SiteTable
from actors.roles.gateway.stored_status import SAVE_INTERVAL_MS, describe_sites, save_status
from actors.roles.gateway.uploads import NAMED_BYTES, Uploads, find_body_start
from actors.roles.participant.link import ChainLink
from actors.roles.replica.relay import LEASE_MS
from chain.crypto.hashes import hash_bulk
from chain.errors import Invalid, Reason, require

logger = logging.getLogger(__name__)

_MAX_TEND_MS = 1_000


class Gateway(Role):
    """Its sockets call `opened`, `received` and `closed` as orders, and carry out its `LinkEffect`s."""

    def __init__(self, setup: RoleSetup, config: GatewayConfig = GatewayConfig()) -> None:  # noqa: B008
        super().__init__(setup)
        context = self.context
        self.chain_link = ChainLink(context, is_miner=False)
        self.table = SiteTable(context, lambda news: self.records.spread(news.record.signer))
        self.links = Links(context, self.table.is_known, self._greet, self._note_failure)
        self.dialler = Dialler(context, config, self.links, self.table)
        self.router = Router(context, self.links, self.table, self.dialler)
        self.admission = Admission(context, self.links, self.table)
        self.uploads = Uploads(context, self.router)
        self.downloads = Downloads(context, self.router, self._deliver, self.links.ban)
        self.own = OwnRecord(context, config.advertised, self.links.pin)
        self.records: RecordGossip = RecordGossip(context, self.links, self.table, self.own)
        self._reporter = Reporter(
            context.node,
            self.own,
            self.table,
            self.links,
            self.dialler,
            self.router,
            self.uploads,
            self.downloads,
        )
        self._told: tuple[bytes, tuple[bytes, ...]] | None = None

    # From this site's nodes

    def handle(self, now_ms: int, packets: Iterable[bytes] = ()) -> StepResult:
        self.context.now_ms, own = max(now_ms, self.context.now_ms), []
        for packet in packets:
            if outbound := unwrap_outbound(packet):
                self._send_out(*outbound)
            else:
                own.append(packet)
        return super().handle(now_ms, own)

    def _send_out(self, to: list[bytes], packet: bytes) -> None:
        try:
            sender, kind = find_kind(packet, len(packet))
        except Invalid as error:
            logger.debug("a packet stays within the site: %s", error)
            return
        targets, crossing = defaultdict(list), CROSSINGS[kind]
        for node in to:
            home = self.table.find_home(node)
            site = home.site if home else node
            is_reachable = site in self.links.by_site or (
                self.table.is_known(site) and not crossing.is_gossip
            )
            if is_reachable and not (
                crossing.answers and self.downloads.is_fetching(site, sender, crossing.answers)
            ):
                targets[site].append(node)
                self.admission.note_request(site, kind)
        if targets:
            self.uploads.send(targets, packet, kind)

    def receive(self, sender: bytes, message: wire.Message) -> None:
        is_replica = sender in self.context.setup.replicas
        match message:
            case wire.View() | wire.Tip():
                self.chain_link.receive(sender, message)
            case wire.Enrolment(membership):
                self.own.enrol(sender, membership)
            case wire.Stakeholders() if is_replica:
                self.table.take_answer(message)
            case wire.Misbehaviour(node, reason) if is_replica and (home := self.table.find_home(node)):
                self.links.ban(home.site, reason)

    # From the sockets

    def opened(self, connection: int, host: str) -> None:
        """TLS is up. `host` is the other end's IP address, or empty behind a proxy."""
        self.links.take_socket(connection, host)

    def received(self, connection: int, frame: bytes) -> None:
        self.links.receive(connection, frame, self._take_frame)

    def closed(self, connection: int, failure: Failure) -> None:
        self.links.forget(connection, failure)

    def _greet(self, connection: Connection) -> None:
        self.dialler.note_open(connection.site or b"")
        if connection.lane == "control":
            self._renew_record()
            self.records.greet(connection)
            self.router.send_waiting()
        connection.ping_if_due(self.links.height, 0)

    def _note_failure(self, contact: Contact, failure: Failure) -> None:
        logger.info("no link to %s: %s %s", contact.address, failure.cause, failure.detail)
        self.dialler.note_failure(contact, failure)

    def _take_frame(self, connection: Connection, site: bytes, frame: frames.Frame) -> None:
        match frame:
            case frames.Parcel():
                if content := self.router.receive(connection, site, frame):
                    self._open_parcel(connection, frame.source, content)
            case frames.SiteNews():
                self.records.take_news(site, connection.scope, frame)
            case frames.SiteList():
                self.records.take_list(site, frame)
            case frames.NoRoute(target):
                self.router.note_dead_end(site, target)
            case _:
                raise Invalid(Reason.NOT_ASKED)

    def _open_parcel(self, connection: Connection, site: bytes, content: frames.Content) -> None:
        """Only `site` can have sealed it, so a fault inside is that site's, and not its relay's."""
        try:
            match content:
                case frames.Push(_, packet):
                    require(len(packet) <= PUSH_BYTES, Reason.TOO_LARGE, "a pushed packet")
                    self._take_packet(connection, site, content, packet, len(packet))
                case frames.Offer(_, prefix, body):
                    self._take_packet(connection, site, content, prefix, len(prefix) + body.size)
                case frames.WantChunks():
                    self.uploads.take_request(site, content)
                case frames.Chunk():
                    self.router.note_use(connection)
                    self.downloads.take_chunk(site, content)
                case frames.Received(body):
                    self.uploads.take_receipt(site, body)
                case frames.Withdrawn(body):
                    self.downloads.withdraw(site, body)
        except Invalid as error:
            self.links.ban(site, str(error))

    def _take_packet(
        self,
        connection: Connection,
        site: bytes,
        content: frames.Push | frames.Offer,
        opening: bytes,
        size: int,
    ) -> None:
        # A newer release is no fault, and this one cannot tell what it may send.
        if opening[:1] > bytes([wire.WIRE_VERSION]):
            return
        sender, kind = find_kind(opening, size)
        if not self.admission.admits(site, site == connection.site, sender, kind, size):
            return
        if not CROSSINGS[kind].is_gossip:
            self.router.note_use(connection)
        if isinstance(content, frames.Offer):
            to = tuple(node for node in dict.fromkeys(content.to) if node in self.own.members)
            self.downloads.take_offer(site, replace(content, to=to), kind)
            return
        if len(data := opening[find_body_start(opening, kind) :]) >= NAMED_BYTES:
            self.downloads.store.add(frames.Body(hash_bulk(data), len(data)), 0, data)
        self._deliver(site, content)

    def _deliver(self, site: bytes, push: frames.Push) -> None:
        """Gossip goes only to the replica that speaks for this site, and nothing else goes to a replica."""
        try:
            wire.check_packet(self.context.network, push.packet)
            kind = find_kind(push.packet, len(push.packet))[1]
        except Invalid as error:
            self.links.ban(site, str(error))
            return
        members = (self.own.members.get(node) for node in dict.fromkeys(push.to))
        to = tuple(it.signer for it in members if it and it.body.role != "replica")
        if to := (self.chain_link.replica,) if CROSSINGS[kind].is_gossip else to:
            self.context.request(Send(to, push.packet))

    # Duties

    def act(self) -> None:
        context, link = self.context, self.chain_link
        link.act()
        if link.has_news and link.view:
            link.has_news = False
            self._follow(link.view)
        if context.throttle("tend", min(context.params.probe_ms // 5, _MAX_TEND_MS)):
            self._tend()
        self.records.send_owed()
        self._tell_replica()
        self.downloads.ask()
        self.uploads.send_chunks()

    def _follow(self, view: wire.View) -> None:
        self.links.height = view.head.tip.height
        self.links.rules_version = view.rules_version - bool(view.upgrade_seats)
        self.table.follow(view)
        self.admission.follow(view)

    def _tend(self) -> None:
        self.links.tend()
        self.dialler.tend()
        self._renew_record()
        if self.chain_link.view:
            self.table.ask_ledger(self.chain_link.replica)
        self.records.tend()
        self.router.send_waiting()
        self.uploads.tend()
        self.downloads.tend()
        if self.context.throttle("save status", SAVE_INTERVAL_MS):
            save_status(self.context.store, self.context.now_ms, self._reporter.describe(()))

    def _tell_replica(self) -> None:
        told = (self.chain_link.replica, tuple(self.links.list_neighbours()))
        if self.context.throttle("neighbours", LEASE_MS // 3) or told != self._told:
            self._told = told
            self.context.send([told[0]], wire.Neighbours(told[1]))

    def _renew_record(self) -> None:
        if self.own.renew(self.dialler.list_relays()):
            self.records.spread(self.context.node)

    # The operator's orders

    def read_status(self) -> status.GatewayStatus:
        self._renew_record()
        return self._reporter.describe(describe_sites(it.record for it in self.table.known.values()))
