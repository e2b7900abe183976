"""Holding tickets, and applying for the seats that they win."""

from functools import lru_cache

from actors.core.context import Context
from actors.core.wire import View
from actors.roles.participant.link import ChainLink
from actors.roles.participant.wallet import FEE_ATOMS, NodeWallet
from chain.crypto.bls import vrf_output
from chain.crypto.hashes import as_number
from chain.ledger.rules.tasks.draws import compute_similarity, count_rounds, may_apply
from chain.ledger.rules.tickets import list_live
from chain.ledger.types.task_record import Draw, DrawSeed, TaskRecord
from chain.ledger.types.transactions import BuyTickets, JoinTask, OrphanProof
from chain.task.spec.selection import Preferences, TicketRole, compute_rank, compute_vrf_input, is_selected

# A ticket bought after a task cannot serve it, so a node keeps some in hand.
TICKETS_HELD = 8


class TicketHolder:
    """Buys one role's tickets for a node, and posts JOIN_TASK whenever a draw selects one of them."""

    def __init__(self, context: Context, link: ChainLink, wallet: NodeWallet, role: TicketRole) -> None:
        self._context, self._link, self._wallet, self._role = context, link, wallet, role
        self._prove = lru_cache(maxsize=256)(context.keys.prove_vrf)
        hardware = (0, 1) if context.setup.has_gpu else (1, 0)
        self.preferences = Preferences(cpu_or_gpu=hardware if role == "miner" else (0, 0))

    def follow(self, view: View) -> None:
        self._buy(view)
        used: set[bytes] = set()
        for task in view.tasks:
            if task.draw and task.draw.seed and self._role in dict(task.draw.wanted):
                for seed, orphan in self._list_seeds(view, task, task.draw, task.draw.seed):
                    self._apply(view, task, task.draw, seed, orphan, used)

    def _buy(self, view: View) -> None:
        params = self._context.params
        # Tickets bought together expire together, so their successors must have matured by then.
        horizon = view.head.tip.height + min(
            2 * params.ticket_maturity_blocks + 8, params.ticket_expiry_blocks // 2
        )
        held = sum(ticket.expiry_height > horizon for ticket in view.tickets)
        if self._wallet.pending or held > TICKETS_HELD // 2:
            return
        price_atoms = view.head.ticket_price_atoms
        funds_atoms = sum(coin.atoms for _, coin in self._wallet.list_spendable(view)) - FEE_ATOMS
        count = min(TICKETS_HELD - held, funds_atoms // price_atoms, params.tickets_per_block)
        if count > 0 and self._context.throttle("buy", self._link.repost_ms):
            order = BuyTickets(self._role, self.preferences, self._context.keys.vrf_key, count, price_atoms)
            self._wallet.pay(view, order, count * price_atoms)

    def _list_seeds(
        self, view: View, task: TaskRecord, draw: Draw, own: DrawSeed
    ) -> list[tuple[DrawSeed, OrphanProof | None]]:
        """The seeds to apply on, each with its proof if the chain needs one.

        The oldest task definition block comes first, on whichever branch it is (the paper's "Shortening task
        wait time"). If its first round leaves seats empty, the active chain's own is tried too.
        """
        seeds: dict[DrawSeed, OrphanProof | None] = dict.fromkeys([own, *(a.seed for a in draw.applications)])
        for task_id, proof in view.orphans:
            if task_id == task.id:
                chosen = proof.header.zero_nonce
                seeds.setdefault(DrawSeed(proof.header.hash, chosen.height, chosen.time_ms), proof)
        oldest = min(seeds, key=lambda seed: seed.seniority)
        is_late = count_rounds(self._context.params, draw, view.head.clock_ms) > 0
        return [(seed, seeds[seed]) for seed in dict.fromkeys([oldest, own] if is_late else [oldest])]

    def _apply(
        self,
        view: View,
        task: TaskRecord,
        draw: Draw,
        seed: DrawSeed,
        orphan: OrphanProof | None,
        used: set[bytes],
    ) -> None:
        params = self._context.params
        if not may_apply(task, draw, self._context.node, seed.hash):
            return
        rounds, selected = count_rounds(params, draw, view.head.clock_ms), []
        for ticket in list_live(view.tickets, self._role, seed.height):
            proof = self._prove(compute_vrf_input(task.id, seed.hash, self._role, ticket.id))
            similarity, output = compute_similarity(task, ticket), vrf_output(proof)
            if ticket.id not in used and is_selected(params, similarity, as_number(output), rounds):
                selected.append((compute_rank(similarity, output), ticket.id, proof))
        if selected:
            _, ticket_id, proof = min(selected)
            used.add(ticket_id)
            self._link.post(JoinTask(task.id, ticket_id, seed.hash, proof, orphan))
