"""A miner who shows two faces."""

from msgspec.structs import replace

from actors.core import wire
from actors.roles.miner.session import MinerSession
from actors.simulator.cheaters.overrides import CustomisedMiner
from chain.crypto.hashes import hash_bulk
from chain.task.history.messages import ItRes

TWIN_ITERATION = 12


class _TwoFacedSession(MinerSession):
    """For one iteration, also sends one peer a twin message with an empty map."""

    def publish(self, message: ItRes) -> None:
        body = message.signed.body
        if body.number == TWIN_ITERATION:
            victim = next(node for node in self.assignment.miners if node != self.context.node)
            twin = self.context.sign(replace(body, map_hash=hash_bulk(b"")))
            self.context.send([victim], wire.ItResBatch(self.id, (ItRes(twin, b""),)))
        super().publish(message)


class Equivocator(CustomisedMiner):
    """Signs a second message for one iteration, and gets it to one peer ahead of the first."""

    cheating_session = _TwoFacedSession
