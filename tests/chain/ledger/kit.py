"""Builds valid chains quickly. Signatures, beacons and reviews are real; only the training is left out."""

import dataclasses
from collections.abc import Callable, Iterable, Sequence
from contextlib import suppress
from copy import copy
from itertools import count

from msgspec.structs import replace

from chain.codec import ZERO_HASH, encode
from chain.crypto import bls, merkle
from chain.crypto.hashes import hash_of
from chain.crypto.keys import Keys
from chain.crypto.signed import sign
from chain.errors import Invalid, Reason
from chain.ledger.genesis import make_genesis_state
from chain.ledger.rules.difficulty import compute_bits
from chain.ledger.rules.tasks.standing import find_lead, list_terms
from chain.ledger.rules.upgrade import activate_rules, draw_upgrade_seats
from chain.ledger.rules.verifications import compute_digest
from chain.ledger.rules.work_proof import meets_target
from chain.ledger.state.accounts import compute_accounts
from chain.ledger.state.ledger import Ledger, Rulebook, Rules
from chain.ledger.state.tables import (
    TICKETS,
    VERIFICATIONS,
    find_task,
    list_coins,
    read_head,
    read_rules_version,
)
from chain.ledger.transition import apply_block, apply_transaction
from chain.ledger.types import transactions as tx
from chain.ledger.types.block import Block, VerifiedBlock, compute_merkle_root
from chain.ledger.types.genesis import Genesis
from chain.ledger.types.header import Header, WorkProof, ZeroNonceHeader, add_to_nonce
from chain.ledger.types.records import ChainHead, Reward
from chain.ledger.types.task_record import TaskRecord
from chain.ledger.versions import RULEBOOK
from chain.params import LOCAL, Params
from chain.storage import Overlay
from chain.task.history.messages import Iteration, SignedIteration, compute_nonce
from chain.task.history.slots import SlotEntry, SlotHeader
from chain.task.spec.assignment import count_nonces
from chain.work.numerics.state import StateHashes
from tests.chain.ledger.cast import (
    KEYS,
    MINERS,
    find_group_key,
    found_network,
    sign_as_committee,
    sign_as_notaries,
)

# With many nonces to an iteration, one beacon nearly always finds a block.
PARAMS = replace(LOCAL, batch_bytes_per_nonce=34)
FIRST_RELEASE = Rulebook(RULEBOOK.find(1))
PRECURSOR = hash_of("the precursor of every iteration")


def add_rules(**changes) -> Rulebook:
    """A later release, whose newest rules differ from today's by `changes`."""
    current = RULEBOOK.current
    return Rulebook(*RULEBOOK.versions, dataclasses.replace(current, version=current.version + 1, **changes))


def find_reason(rule: Callable[..., object], *arguments: object) -> Reason | None:
    try:
        rule(*arguments)
    except Invalid as error:
        return error.reason
    return None


class Chain:
    """Block 1 carries the upgrade to the rulebook's newest rules, as on a real network."""

    def __init__(
        self, name: str = "test", genesis: Genesis | None = None, rulebook: Rulebook = RULEBOOK, **params: int
    ) -> None:
        self.genesis = genesis or found_network(replace(PARAMS, **params), name)
        self.rulebook, self.network = rulebook, self.genesis.hash
        self.state = make_genesis_state(self.genesis)
        self.blocks: list[VerifiedBlock] = []
        # What the next block must hold to show that the tip was verified.
        self.approval: tuple[tx.Transaction, ...] = ()

    def fork(self) -> "Chain":
        fork = copy(self)
        fork.state, fork.blocks = Overlay(), list(self.blocks)
        fork.state.writes.update(self.state.writes)
        return fork

    # Reading

    @property
    def rules(self) -> Rules:
        """Those under which the next block is mined. Setting another `rulebook` installs another release."""
        return self.rulebook.current

    @property
    def params(self) -> Params:
        return self.rules.amend_params(self.genesis.params)

    def open_ledger(self) -> Ledger:
        """As the next block's transactions find it."""
        ledger = Ledger(self.rulebook, self.genesis, self.state)
        if ledger.rules is not self.rules:
            activate_rules(ledger, self.rules)
        return ledger

    @property
    def head(self) -> ChainHead:
        return read_head(self.state)

    @property
    def height(self) -> int:
        return self.head.tip.height

    def task(self, task_id: bytes) -> TaskRecord:
        return find_task(self.state, task_id)

    def balance(self, owner: Keys) -> int:
        return sum(coin.atoms for _, coin in list_coins(self.state, owner.node))

    def tickets(self, owner: Keys) -> list:
        return [ticket for ticket in TICKETS.values(self.state) if ticket.owner == owner.node]

    def coins(self, owner: Keys) -> list:
        """The spendable ones, largest first."""
        coins = [it for it in list_coins(self.state, owner.node) if it[1].spendable_height <= self.height + 1]
        return sorted(coins, key=lambda item: -item[1].atoms)

    # Transactions

    def sign(self, signer: Keys, payload, inputs=(), outputs=()) -> tx.Transaction:
        return sign(signer, self.network, tx.TransactionBody(payload, tuple(inputs), tuple(outputs)))

    def pay(self, payer: Keys, payload, locked=0, outputs=(), fee=0, coin=0) -> tx.Transaction:
        """From the payer's `coin`-th largest coin, with the change last."""
        outpoint, held = self.coins(payer)[coin]
        change = held.atoms - locked - fee - sum(output.atoms for output in outputs)
        outputs = [*outputs, tx.Output(payer.node, change)] if change else outputs
        return self.sign(payer, payload, [outpoint], outputs)

    def transfer(self, payer: Keys, payee: Keys, atoms: int, fee=0, coin=0) -> tx.Transaction:
        return self.pay(payer, tx.Transfer(), 0, [tx.Output(payee.node, atoms)], fee, coin)

    def verification(
        self, block: bytes, digests=slice(None), reveals=slice(None)
    ) -> tuple[tx.Transaction, ...]:
        """The collection of some of a block's verifiers' digests, and the reveals of some."""
        verification = VERIFICATIONS.get(self.state, block)
        signed = [
            sign(KEYS[node], self.network, tx.VerifierDigest(block, compute_digest(node, block, PRECURSOR)))
            for node in verification.verifiers[digests]
        ]
        collection = self.sign(KEYS[verification.miner], tx.CollectVerifications(block, tuple(signed)))
        reveal = tx.RevealPrecursor(block, collection.id, PRECURSOR)
        return collection, *(self.sign(KEYS[node], reveal) for node in verification.verifiers[reveals])

    def list_upgrade_seats(self) -> list[Keys]:
        return [KEYS[node] for node in draw_upgrade_seats(Ledger(self.rulebook, self.genesis, self.state))]

    def make_upgrade(self, voters: Iterable[Keys] | None = None, **changes) -> tx.Upgrade:
        vote = replace(tx.UpgradeVote(self.rules.version, self.head.tip.hash), **changes)
        voters = dict.fromkeys(self.list_upgrade_seats()) if voters is None else voters
        return tx.Upgrade(vote.version, vote.parent, tuple(sign(keys, self.network, vote) for keys in voters))

    # Blocks

    def next_block(
        self,
        *transactions: tx.Transaction,
        miner: Keys | None = None,
        task: bytes | None = None,
        gap_ms: int | None = None,
        edit_coinbase: Callable[[tx.TransactionBody], tx.TransactionBody] = lambda coinbase: coinbase,
        edit_body: Callable[[list], Sequence] = tuple,
        header: dict | None = None,
        reward: Reward | None = None,
        upgrade: tx.Upgrade | None = None,
        **flaws,
    ) -> Block:
        """Whatever is changed, the block is mined after the change, so that it has no other fault."""
        tip, state = self.head.tip, self.open_ledger().state
        mined_for = find_task(state, task) if task else find_lead(list_terms(state))
        miner = miner or (MINERS[0] if task else KEYS[mined_for.terms.miners[0]])
        body = [*self.approval, *transactions]
        reward = reward or self._find_reward(body)
        if read_rules_version(self.state) != self.rules.version:
            body.insert(0, self.sign(miner, upgrade or self.make_upgrade()))
        coinbase = self.rules.make_coinbase(self.params, tip.height + 1, reward, miner.node, mined_for)
        body = tuple(edit_body([sign(miner, self.network, edit_coinbase(coinbase)), *body]))
        time_ms = tip.time_ms + (self.params.block_interval_ms if gap_ms is None else gap_ms)
        bits, root = compute_bits(self.params, tip, time_ms), compute_merkle_root(body)
        chosen = ZeroNonceHeader(self.rules.version, tip.hash, tip.height + 1, root, time_ms, bits)
        return Block(*self.prove(replace(chosen, **header or {}), miner, mined_for, **flaws), body)

    def _find_reward(self, transactions: Iterable[tx.Transaction]) -> Reward:
        ledger = self.open_ledger()
        with suppress(Invalid):
            for transaction in transactions:
                apply_transaction(ledger, transaction)
            return self.rules.compute_reward(ledger)
        return Reward(1, 0, (), 0)

    def prove(
        self,
        chosen: ZeroNonceHeader,
        miner: Keys,
        task: TaskRecord,
        is_lucky: bool = True,
        nonce_index: int | None = None,
        committed: bytes | None = None,
        signers: int | None = None,
        lag: int | None = None,
        divergence: str = "",
    ) -> tuple[Header, WorkProof]:
        session, lag = task.terms.session, self.params.commitment_iterations if lag is None else lag
        messages = self.announce(miner, session, committed or chosen.hash, lag + 1)
        lucky = sign(miner, self.network, replace(messages[-1].body, divergence=divergence))
        messages = (*messages[:-1], lucky)
        leaves = [encode(SlotEntry.of(message)) for message in messages]
        nonces = count_nonces(self.params, task.definition)
        numbers = count()
        while True:
            slot = make_slot_header(task, next(numbers), merkle.compute_root(leaves), len(leaves))
            beacon = self.sign_slot(task, slot, signers)
            for index in range(nonces) if nonce_index is None else [nonce_index]:
                header = Header(chosen, lucky.id, slot.hash, beacon, add_to_nonce(lucky.body.nonce, index))
                if meets_target(header) == is_lucky:
                    return header, WorkProof(task.id, messages, slot, merkle.make_proof(leaves, lag))

    def sign_slot(self, task: TaskRecord, header: SlotHeader, signers: int | None = None) -> bytes:
        """The beacon: by the committee that the header names, and the notaries if its key calls for them."""
        ceremony = task.ceremonies[header.committee]
        own, group_key = sign_as_committee(ceremony, header.hash, signers), find_group_key(ceremony)
        if task.committees[header.committee].group_key == group_key:
            return own
        return bls.add_signatures([own, sign_as_notaries(self.find_notaries(task), group_key, header.hash)])

    def find_notaries(self, task: TaskRecord):
        term = self.task(task.contract.notaries)
        return term.ceremonies[0] if term.ceremonies else self.genesis.standing_dkg_round

    def announce(
        self, miner: Keys, session: bytes, committed: bytes, length: int
    ) -> tuple[SignedIteration, ...]:
        messages = [sign(miner, self.network, make_iteration(session, 0, ZERO_HASH, committed))]
        for number in range(1, length):
            messages.append(sign(miner, self.network, make_iteration(session, number, messages[-1].id)))
        return tuple(messages)

    def add(self, block: Block) -> Block:
        writes = self.state.writes | apply_block(self.rulebook, self.genesis, self.state, block).writes
        self.state.writes = {key: value for key, value in writes.items() if value is not None}
        assert compute_accounts(self.state).is_balanced
        self.approval = self.verification(block.hash)
        self.blocks.append(VerifiedBlock(block, self.approval))
        return block

    def mine(self, *transactions: tx.Transaction, **options) -> Block:
        return self.add(self.next_block(*transactions, **options))

    def mine_to(self, height: int) -> None:
        while self.height < height:
            self.mine()

    def run_clock_to(self, clock_ms: int) -> None:
        while (left_ms := clock_ms - self.head.clock_ms) > 0:
            self.mine(gap_ms=min(left_ms, 4 * self.params.block_interval_ms))

    def rejection(self, *offered: Block | tx.Transaction) -> Reason | None:
        """Of a block, or of the last of some transactions, of which the others must be valid."""
        if isinstance(offered[0], Block):
            return find_reason(apply_block, self.rulebook, self.genesis, self.state, offered[0])
        ledger = self.open_ledger()
        for transaction in offered[:-1]:
            apply_transaction(ledger, transaction)
        return find_reason(apply_transaction, ledger, offered[-1])


def make_iteration(session: bytes, number: int, previous: bytes, committed: bytes = ZERO_HASH) -> Iteration:
    return Iteration(
        version=1,
        session=session,
        run=0,
        number=number,
        previous=previous,
        roster=0,
        step=number,
        batch_hash=b"b" * 32,
        applied=(),
        map_hash=b"m" * 32,
        loss=0.5,
        accuracy=0.75,
        validation=None,
        divergence="",
        started_ms=1,
        finished_ms=2,
        end=StateHashes(b"w" * 32, b"r" * 32, b"o" * 32),
        nonce=compute_nonce(PRECURSOR),
        zero_nonce_block=committed,
    )


def make_slot_header(
    task: TaskRecord, number: int, root=ZERO_HASH, entries=0, task_state=ZERO_HASH
) -> SlotHeader:
    committee = len(task.committees) - 1
    return SlotHeader(
        task.terms.session, number, ZERO_HASH, committee, ZERO_HASH, ZERO_HASH, root, entries, task_state
    )
