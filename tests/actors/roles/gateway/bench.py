"""Real gateways and replicas on the simulated internet, with mailboxes in place of the other roles."""

from actors.core import wire
from actors.core.enrolment import Enroller
from actors.core.links import Dial, Scope, SendFrame
from actors.core.role import Role
from actors.roles.catalogue import NodeCounts
from actors.roles.gateway import frames
from actors.simulator.internet import Line
from actors.simulator.sites import SitePlan, SiteWorld
from chain.crypto.hashes import hash_of
from chain.crypto.keys import Keys
from chain.crypto.signed import sign
from chain.params import WAN

SESSION = b"s" * 32
# The standing task's miners are its parties. `client-N` has coins, and `evaluator-9` has nothing.
PLANS = (
    SitePlan("hub", listens=True),
    SitePlan("a", ("miner-0", "client-0")),
    SitePlan("b", ("miner-1", "client-1")),
)


class Mailbox(Role):
    def __init__(self, setup):
        super().__init__(setup)
        self.enroller, self.mail = Enroller(self.context, "miner"), []

    def receive(self, sender, message):
        if isinstance(message, wire.Enrolled):
            self.enroller.receive(sender)
        else:
            self.mail.append((sender, message))

    def act(self):
        self.enroller.act()


class Bench(SiteWorld):
    def __init__(self, plans=PLANS, seed=0):
        counts = NodeCounts(replica=1, miner=2, evaluator=0, client=4)
        names = [*counts.list_names(), "evaluator-9"]
        super().__init__(seed, counts, WAN, plans, {it: Mailbox for it in names if "replica" not in it})
        self.run_for(8_000)

    def send(self, sender, to, message):
        context = self.hosts[sender].role.context
        self.command(sender, lambda: context.send([self.find_node(it) for it in to], message))

    def read_mail(self, name, kind=object):
        return [message for _, message in self.hosts[name].role.mail if isinstance(message, kind)]

    def wait_for_mail(self, name, kind, count=1, limit_ms=120_000):
        assert self.run_until(lambda: len(self.read_mail(name, kind)) >= count, limit_ms)
        return self.read_mail(name, kind)[count - 1]

    def name_site(self, site):
        return self.gateways[site].keys.node

    def ask_for_data(self, asker, holder):
        count = len(self.read_mail(holder, wire.WantData))
        self.send(asker, [holder], wire.WantData(SESSION))
        self.wait_for_mail(holder, wire.WantData, count + 1)

    def send_content(self, site, target, content, lane="control"):
        """As a gateway that does not keep to the rules."""
        gateway = self.get_gateway(site)
        self.command(
            self.gateways[site].name, lambda: gateway.router.send(self.name_site(target), content, lane)
        )
        self.run_for(1_000)

    def pack(self, sender, message):
        return wire.pack(self.hosts[sender].keys, self.genesis.hash, message)

    def list_bans(self, site):
        return dict(self.get_gateway(site).read_status().bans)


class RawPeer:
    """Dials a site, and sends what it is told to."""

    def __init__(self, bench, site="hub", name="raw", ip="10.9.9.9", contact=None):
        self.bench, self.keys, self.frames, self.failure = bench, Keys(hash_of(name)), [], None
        self.contact = contact or bench.find_contact(site)
        self.line = Line(ip=ip, megabits=1_000, call=self._call)
        bench.internet.lines.append(self.line)
        bench.internet.perform(self.line, Dial(1, self.contact, Scope.LOOPBACK))
        bench.run_for(400)

    def _call(self, order):
        order(self)
        return True

    def opened(self, connection, host):
        pass

    def received(self, connection, frame):
        self.frames.append(frames.unpack_frame(frame))

    def closed(self, connection, failure):
        self.failure = failure

    def send(self, frame, wait_ms=200):
        data = frame if isinstance(frame, bytes) else frames.pack_frame(frame)
        self.bench.internet.perform(self.line, SendFrame(1, data))
        self.bench.run_for(wait_ms)

    def log_in(self, **changes):
        login = {
            "nonce": self.frames[0].nonce,
            "site": self.contact.site,
            "pin": self.contact.pin,
            "lane": "control",
        }
        self.send(frames.Hello(sign(self.keys, self.bench.genesis.hash, frames.Login(**login | changes))))
        return self

    @property
    def goodbye(self):
        return next((it.reason for it in self.frames if isinstance(it, frames.Goodbye)), None)
