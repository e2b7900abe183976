"""Bonds: the stakes of checkpoint validators, and the double vote that costs one.

A ticket may expire or become an auditor's seat at any time. So a validator's ticket leaves the pool, and its
stake becomes a coin that cannot be spent until its holder's last vote is long past.
"""

from msgspec.structs import replace

from chain.crypto.signed import Signed
from chain.errors import Invalid, Reason, require
from chain.ledger.rules.tickets import remove_ticket
from chain.ledger.state.ledger import Ledger
from chain.ledger.state.tables import BONDS, COINS, TICKETS, refund_key
from chain.ledger.types.records import Bond, Coin, VerifierSeat
from chain.ledger.types.transactions import ReportDoubleVote, TransactionBody


def bind_stake(ledger: Ledger, seat: VerifierSeat, release_height: int) -> None:
    """One bond serves for all of a node's polls, or a small network would lock a ticket for each.

    A stand-in has no ticket, and so nothing at stake unless it has a bond already.
    """
    bond = BONDS.get(ledger.state, seat.node)
    ticket = TICKETS.get(ledger.state, seat.ticket) if seat.ticket else None
    if bond:
        bond = replace(bond, release_height=release_height)
    elif ticket:
        remove_ticket(ledger, ticket)
        bond = Bond(ticket.id, ticket.stake_atoms, ledger.height, release_height)
    else:
        return
    BONDS.put(ledger.state, seat.node, bond)
    COINS.put(ledger.state, refund_key(seat.node, bond.ticket), Coin(bond.stake_atoms, release_height))


def forget_released_bonds(ledger: Ledger) -> None:
    """Call it before `bind_stake`, which would otherwise bring back a coin that has been spent."""
    for validator, bond in list(BONDS.items(ledger.state)):
        if bond.release_height <= ledger.height:
            BONDS.delete(ledger.state, validator)


def process_double_vote(ledger: Ledger, report: ReportDoubleVote) -> None:
    """Burn the stake of a validator who voted for two blocks at one height, on whichever forks."""
    first, second, bond = report.first, report.second, BONDS.get(ledger.state, report.validator)
    require(first.height == second.height and first.block != second.block, Reason.NO_CONFLICT)
    # Votes from before the bond do not count, or one offence could take a stake again and again.
    if bond is None or bond.release_height <= ledger.height or first.height <= bond.first_height:
        raise Invalid(Reason.NOT_A_MEMBER, "it has no stake on these votes")
    for vote, signature in ((first, report.first_signature), (second, report.second_signature)):
        Signed(TransactionBody(vote), report.validator, signature).check(ledger.network)
    BONDS.delete(ledger.state, report.validator)
    COINS.delete(ledger.state, refund_key(report.validator, bond.ticket))
    ledger.change_supply(-bond.stake_atoms)
