"""What honest roles post in each step of a task."""

from collections.abc import Sequence

from msgspec.structs import replace

from actors.roles.founding import define_standing_task
from chain.codec import ZERO_HASH, encode
from chain.crypto import dkg, merkle
from chain.crypto.keys import Keys
from chain.crypto.signed import sign
from chain.ledger.rules.tasks.evaluation import compute_conclusion_digest
from chain.ledger.state.ledger import Rulebook
from chain.ledger.types import transactions as tx
from chain.ledger.types.block import Block, list_leaves
from chain.ledger.types.task_record import TaskRecord
from chain.ledger.versions import RULEBOOK
from chain.params import COIN
from chain.task.audit.conclusion import Conclusion
from chain.task.history.messages import SignedIteration
from chain.task.history.slots import Seal
from chain.task.history.task_state import TaskState, make_initial_task_state
from chain.task.spec.pricing import TicketLimits
from chain.task.spec.selection import Preferences, compute_vrf_input
from tests.chain.ledger.cast import CLIENT, EVALUATORS, KEYS, MINERS, SUPERVISORS, VERIFIERS
from tests.chain.ledger.kit import Chain, make_iteration, make_slot_header

FEE = 100 * COIN
BURN = 5 * COIN
STAKE = 10 * COIN
WORKERS = [*MINERS[:3], *SUPERVISORS[:3]]
JUDGES = EVALUATORS[:3]
NO_PREFERENCE = Preferences()
FIRST_IS_BEST = Conclusion("evaluated", best=(0,))


def buy(
    chain: Chain,
    buyer: Keys,
    role: str,
    count=1,
    preferences=NO_PREFERENCE,
    price=None,
    coin=0,
    limits: TicketLimits | None = None,
):
    price = price or chain.head.ticket_price_atoms
    order = tx.BuyTickets(role, preferences, buyer.vrf_key, count, price)
    return chain.pay(
        buyer, tx.BuyLimitedTickets(order, limits) if limits else order, count * price, coin=coin
    )


def buy_all(
    chain: Chain, miners=MINERS[:3], supervisors=SUPERVISORS[:3], evaluators=JUDGES, count=1, verifiers=()
):
    """With no verifiers' tickets, those of the genesis block audit, with nothing at stake."""
    holders = {"miner": miners, "supervisor": supervisors, "evaluator": evaluators, "verifier": verifiers}
    return [buy(chain, keys, role, count) for role, nodes in holders.items() for keys in nodes]


def order(fee=FEE, supervisors=3, replaces=None, **changes) -> tx.PayForTask:
    definition = replace(define_standing_task(), **{"miners": 3, **changes})
    return tx.PayForTask(encode(definition), fee, supervisors, replaces)


def post(chain: Chain, posted: tx.PayForTask | None = None) -> bytes:
    """Pay for a task, and mine until its draw has a seed."""
    posted = posted or order()
    payment = chain.pay(CLIENT, posted, posted.fee_atoms)
    chain.mine(payment)
    if chain.task(payment.id).draw.seed is None:
        chain.mine()
    return payment.id


def join(chain: Chain, task: bytes, holder: Keys, seed=None, orphan=None, ticket=None) -> tx.Transaction:
    ticket, seed = ticket or chain.tickets(holder)[0], seed or chain.task(task).draw.seed.hash
    proof = holder.prove_vrf(compute_vrf_input(task, seed, ticket.role, ticket.id))
    return chain.sign(holder, tx.JoinTask(task, ticket.id, seed, proof, orphan))


def seat(chain: Chain, task: bytes, holders: Sequence[Keys]) -> None:
    chain.mine(*(join(chain, task, holder) for holder in holders))


def prove_orphan(block: Block, task: bytes) -> tx.OrphanProof:
    leaves = list_leaves(block.transactions)
    return tx.OrphanProof(
        block.header, block.work, len(leaves), merkle.make_proof(leaves, leaves.index(task))
    )


def list_deals(chain: Chain, task: bytes) -> list[tx.Transaction]:
    dkg_round = chain.task(task).dkg_round
    return [
        chain.sign(
            KEYS[node], tx.DkgDeal(task, dkg.make_deal(KEYS[node], dkg_round.ceremony, dkg_round.members))
        )
        for node in dkg_round.members
    ]


def list_successes(chain: Chain, task: bytes) -> list[tx.Transaction]:
    dkg_round = chain.task(task).dkg_round
    success = tx.DkgSuccessful(
        task, dkg_round.ceremony, dkg.compute_group_key([it for _, it in dkg_round.deals])
    )
    return [chain.sign(KEYS[node], success) for node in dkg_round.members]


def run_dkg(chain: Chain, task: bytes) -> None:
    chain.mine(*list_deals(chain, task))
    chain.mine(*list_successes(chain, task))


def make_task_state(
    task: TaskRecord, recorded=(1, 1, 1), offences=("", "", ""), log: dict | None = None, **changes
) -> TaskState:
    """Every supervisor and auditor has done its whole duty, unless `log` changes the work log."""
    task_state = make_initial_task_state(task.terms)
    fates = zip(task_state.members, recorded, offences, strict=False)
    members = tuple(replace(member, recorded=count, offence=offence) for member, count, offence in fates)
    if task_state.work_log:
        diligent = {
            "auditors": tuple(replace(auditor, replays=1) for auditor in task_state.work_log.auditors),
            "entries": tuple(recorded),
            "balloted_slots": 10,
            "ballots": tuple((node, 10) for node in task.committees[-1].members),
        }
        task_state = task_state.with_work(**{**diligent, **(log or {})})
    return replace(task_state, **{"members": members, **changes})


def seal(chain: Chain, task_id: bytes, task_state: TaskState, number=None, committee=None) -> Seal:
    """Of the next slot and by the latest committee, unless others are named."""
    task = chain.task(task_id)
    if number is None:
        number = task.history.header.number + 1 if task.history else 0
    header = make_slot_header(task, number, task_state=task_state.hash)
    header = header if committee is None else replace(header, committee=committee)
    return Seal(header, chain.sign_slot(task, header), task_state)


def record(chain: Chain, task_id: bytes, recorded=(1, 1, 1), offences=("", "", ""), number=None, **changes):
    """MESSAGE_HISTORY for a next slot."""
    task = chain.task(task_id)
    sealed = seal(chain, task_id, make_task_state(task, recorded, offences, **changes), number)
    return chain.sign(KEYS[task.committees[-1].members[0]], tx.MessageHistory(task_id, sealed))


def commit(chain: Chain, task: bytes, judge: Keys, conclusion=FIRST_IS_BEST) -> tx.Transaction:
    digest = compute_conclusion_digest(judge.node, task, conclusion, ZERO_HASH)
    return chain.sign(judge, tx.CommitConclusion(task, chain.task(task).evaluation.round, digest))


def reveal(chain: Chain, task: bytes, judge: Keys, conclusion=FIRST_IS_BEST) -> tx.Transaction:
    return chain.sign(judge, tx.RevealConclusion(task, conclusion, ZERO_HASH))


def evaluate(chain: Chain, task: bytes, conclusions=(FIRST_IS_BEST,) * 3, judges=JUDGES) -> None:
    """One whole round, from its draw on."""
    seat(chain, task, judges)
    for step in (commit, reveal):
        chain.mine(*(step(chain, task, *vote) for vote in zip(judges, conclusions, strict=True)))


def make_charge(chain: Chain, task: bytes, signer: Keys = CLIENT) -> tx.Transaction:
    payouts = chain.rules.tasks.compute_payouts(chain.params, chain.task(task))
    return chain.sign(signer, tx.ChargeForTask(task), outputs=payouts)


def charge(chain: Chain, task: bytes) -> dict[Keys, int]:
    """Close the task, unless the ledger has, and return what each node was paid."""
    if chain.task(task).phase != "closed":
        chain.mine(make_charge(chain, task))
    return {KEYS[output.owner]: output.atoms for output in chain.task(task).payouts}


def stall(chain: Chain, task: bytes) -> None:
    """Let a task that is training go without a seal until it closes."""
    chain.run_clock_to(chain.task(task).progress_ms + chain.params.stall_timeout_ms)
    assert (chain.task(task).phase, chain.task(task).outcome) == ("closed", "stalled")


def sign_iteration(chain: Chain, task: bytes, miner: Keys, number=5, **changes) -> SignedIteration:
    iteration = make_iteration(chain.task(task).terms.session, number, ZERO_HASH)
    return sign(miner, chain.network, replace(iteration, **changes))


def accuse(
    chain: Chain, task: bytes, message: SignedIteration, auditors=VERIFIERS[:2], is_only_validation=False
):
    return [chain.sign(auditor, tx.Accuse(task, message, is_only_validation)) for auditor in auditors]


def equivocate(chain: Chain, task: bytes, miner: Keys) -> tx.Transaction:
    """The shortest way for a miner to forfeit its stake."""
    first, second = (sign_iteration(chain, task, miner, loss=loss) for loss in (0.25, 0.5))
    return chain.sign(CLIENT, tx.ReportEquivocation(task, first, second))


def list_forfeits(chain: Chain, task: bytes) -> dict[Keys, str]:
    """The offence of each seat that loses its whole stake."""
    return {KEYS[seat.node]: seat.offence for seat in chain.task(task).seats if seat.forfeit_percent == 100}


def bring_task_to(
    phase: str,
    tickets=1,
    rulebook: Rulebook = RULEBOOK,
    posted: tx.PayForTask | None = None,
    verifiers: Sequence[Keys] = (),
    **params: int,
) -> tuple[Chain, bytes]:
    chain = Chain(rulebook=rulebook, **params)
    chain.mine(*buy_all(chain, count=tickets, verifiers=verifiers))
    task = post(chain, posted)
    steps = (
        lambda: seat(chain, task, WORKERS),
        lambda: run_dkg(chain, task),
        lambda: chain.mine(record(chain, task, ending="trained")),
        lambda: evaluate(chain, task),
    )
    for step in steps[: ["recruiting", "keying", "training", "evaluating", "settling"].index(phase)]:
        step()
    assert chain.task(task).phase == phase
    return chain, task
