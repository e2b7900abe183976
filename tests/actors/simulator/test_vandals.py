"""Seated nodes who, beside their duties, send well-signed nonsense made from the messages that they see."""

from random import Random

import pytest
from msgspec import Struct
from msgspec.structs import replace

from actors.core import wire
from actors.core.context import Send
from actors.roles.catalogue import ROLES, find_role
from chain.crypto.signed import Signed
from tests.actors.simulator.runs import finish, start


def mutate(value, random, sign):
    """Change one thing somewhere inside a message, and sign all around it anew."""
    if isinstance(value, Signed):
        return sign(mutate(value.body, random, sign))
    if isinstance(value, Struct):
        name = random.choice(
            value.__struct_fields__[value.__struct_fields__[0] == "session" :] or ["session"]
        )
        return replace(value, **{name: mutate(getattr(value, name), random, sign)})
    if isinstance(value, tuple) and value:
        index = random.randrange(len(value))
        changed = (*value[:index], mutate(value[index], random, sign), *value[index + 1 :])
        return random.choice([(), value[1:], value[::-1], value * 2, changed, changed, changed, changed])
    if isinstance(value, bytes):
        return random.choice([bytes(len(value)), random.randbytes(len(value)), value[:-4]])
    if isinstance(value, bool):
        return not value
    if isinstance(value, int):
        return random.choice([0, value + 1, max(value - 1, 0), 65_535, (1 << 32) - 1, (1 << 63) - 1])
    return random.choice([1e300, -1e300, 0.0]) if isinstance(value, float) else value


def make_vandal(name, seed):
    class Vandal(ROLES[find_role(name)]):
        random = Random(seed)

        def receive(self, sender, message):
            super().receive(sender, message)
            self.vandalise([sender], message)

        def act(self):
            super().act()
            for effect in [
                it for it in self.context._effects if isinstance(it, Send) and it not in self.sent
            ]:
                self.vandalise(effect.to, wire.unpack(self.context.network, effect.packet)[1])

        def handle(self, now_ms, packets=()):
            self.sent = []
            return super().handle(now_ms, packets)

        def vandalise(self, to, message):
            tasks = [session.task for session in self.sessions.values() if not session.task.is_standing]
            if tasks and getattr(message, "session", tasks[0].terms.session) == tasks[0].terms.session:
                everyone = [tasks[0].client, *tasks[0].terms.auditors, *(it.node for it in tasks[0].seats)]
                if message.__struct_fields__ and self.random.random() < 0.3:
                    targets = dict.fromkeys([*to, self.random.choice(everyone)])
                    self.context.send(targets, mutate(message, self.random, self.context.sign))
                    self.sent += self.context._effects[-1:]

    return Vandal


@pytest.mark.parametrize("names", [("miner-2", "evaluator-2"), ("supervisor-3", "verifier-2")])
def test_no_role_crashes_and_the_task_is_delivered(names):
    finish(start({"supervisors": 4, "cheaters": {name: make_vandal(name, 0) for name in names}}))
