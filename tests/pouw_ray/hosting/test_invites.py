"""Invites, and the payment that empties one."""

from typing import get_args

import pytest
from msgspec.structs import replace

from actors.core.links import Address, Cause, Contact, Failure
from actors.core.wire import Checkpoint
from actors.roles.replica.relay import DUST_ATOMS, check_relay_policy
from chain.codec import encode
from chain.crypto.keys import Keys
from chain.ledger.types.records import Coin
from chain.ledger.types.transactions import OutPoint
from chain.params import COIN
from pouw_ray.errors import InputError
from pouw_ray.formatting.diagnoses import explain, explain_failures
from pouw_ray.hosting.funding import make_sweep, plan_stakes
from pouw_ray.hosting.invites import Invite, format_invite, parse_invite

KEYS = Keys(bytes(32))
CONTACT = Contact(KEYS.node, Address("127.0.0.1", 7077), b"p" * 32)
INVITE = Invite(b"n" * 32, 200, Checkpoint(128, b"b" * 32, b"s" * 32), (CONTACT,), b"k" * 32)
LINE = format_invite(INVITE)
PRICE = 10 * COIN


@pytest.mark.parametrize("invite", [INVITE, replace(INVITE, checkpoint=None, seed=None)])
def test_an_invite_survives_being_wrapped_and_shouted(invite):
    line = format_invite(invite)
    assert line.replace("-", "").isalnum()
    assert parse_invite(f" {line[:72]}\r\n{line[72:].upper()}\n") == invite


def test_every_cut_and_every_mistyped_letter_is_noticed():
    for place in range(len("pouw-invite-1-"), len(LINE)):
        head, other, tail = LINE[:place], "b" if LINE[place] == "a" else "a", LINE[place + 1 :]
        for text in (head, head + tail, head + other + tail, head + "é" + tail):
            with pytest.raises(InputError, match="cut short or mistyped"):
                parse_invite(text)


@pytest.mark.parametrize(
    ("text", "hint"),
    [
        ("", "not an invite"),
        ("host:7077", "not an invite"),
        (None, "not an invite"),
        (LINE.replace("-1-", "-2-"), "upgrade"),
    ],
)
def test_other_text_is_refused(text, hint):
    with pytest.raises(InputError, match=hint):
        parse_invite(text)


@pytest.mark.parametrize("cause", get_args(Cause))
def test_each_failure_gets_one_line_with_the_address_and_a_cure(cause):
    line = explain(CONTACT, Failure(cause, "a stranger's\n\x1b[2Jwords"))
    assert line.isprintable()
    assert "127.0.0.1:7077" in line.partition("; ")[0]
    assert line.partition("; ")[2]


def test_a_site_that_answered_explains_more_than_one_that_is_gone():
    failures = [(CONTACT, Failure("unreachable")), (CONTACT, Failure("wrong_clock"))]
    assert "clock" in explain_failures(failures)


@pytest.mark.parametrize(
    ("coins", "workers", "tickets"),
    [(1_000, 2, 16), (100, 2, 2), (20.3, 2, 1), (20.1, 2, 0), (10_000, 256, 1), (0.2, 0, 0)],
)
def test_a_sweep_buys_whole_tickets_and_other_sites_relay_it(coins, workers, tickets):
    atoms = round(coins * COIN)
    stakes = plan_stakes(atoms, [KEYS.node] * workers, PRICE)
    assert [stake.atoms // PRICE for stake in stakes] == ([tickets] * workers if tickets else [])
    sweep = make_sweep(KEYS, INVITE.network, [(OutPoint(bytes(32), 0), Coin(atoms, 0))], stakes, KEYS.node)
    fee_atoms = atoms - sweep.body.output_atoms
    check_relay_policy(sweep, len(encode(sweep)), fee_atoms)
    assert fee_atoms < COIN // 1_000
    assert min(output.atoms for output in sweep.body.outputs) >= DUST_ATOMS
