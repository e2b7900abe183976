"""Random walks over transfers, tasks and reorganisations, with blocks made from the replica's templates."""

from collections import Counter

from hypothesis import HealthCheck, seed, settings
from hypothesis import strategies as st
from hypothesis.stateful import RuleBasedStateMachine, initialize, invariant, rule, run_state_machine_as_test

from actors.roles.replica.verify import hash_state, verify_chain
from chain.crypto.signed import sign
from chain.ledger.rules.claims import may_win_block
from chain.ledger.state.accounts import compute_accounts
from chain.ledger.state.tables import CLOSED_TASKS, OPEN_TASKS, SUMMONSES
from chain.ledger.transition import is_better_chain
from chain.ledger.types import transactions as tx
from chain.params import COIN
from chain.task.audit.conclusion import Conclusion
from chain.task.history.events import AuditReport
from chain.task.history.work_log import AuditorRecord
from chain.task.spec.pricing import TicketLimits
from tests.actors.roles.replica.bench import Bench
from tests.chain.ledger import steps
from tests.chain.ledger.cast import ALICE, BOB, CLIENT, EVALUATORS, KEYS, MINERS, SUPERVISORS, VERIFIERS
from tests.chain.ledger.kit import PRECURSOR, Chain

HASTY = {
    "ticket_expiry_blocks": 16,
    "draw_round_ms": 1_000,
    "draw_expiry_ms": 4_000,
    "step_timeout_ms": 3_000,
    "stall_timeout_ms": 4_000,
    "pause_timeout_ms": 4_000,
    "late_reveal_blocks": 1,
    "late_reveal_ms": 1_000,
    "halving_blocks": 5,
}
ROLES = {"miner": MINERS[:4], "supervisor": SUPERVISORS[:4], "evaluator": EVALUATORS, "verifier": VERIFIERS}
OWNERS = st.sampled_from([ALICE, BOB, CLIENT, MINERS[0]])


def list_duties(chain, task, is_troubled):
    if task.phase == "settling":
        return [steps.make_charge(chain, task.id)]
    if task.draw:
        if task.draw.seed is None:
            return []
        holders = [keys for role, _ in task.draw.wanted for keys in ROLES[role] if chain.tickets(keys)]
        return [steps.join(chain, task.id, holder) for holder in holders]
    if task.dkg_round:
        is_dealt = len(task.dkg_round.deals) == len(task.dkg_round.members)
        return (steps.list_successes if is_dealt else steps.list_deals)(chain, task.id)
    if task.evaluation:
        step = steps.reveal if task.evaluation.is_revealing else steps.commit
        conclusion = Conclusion("evaluated", best=(0, 2))
        return [step(chain, task.id, KEYS[member], conclusion) for member in task.evaluation.members]
    if not is_troubled:
        return [steps.record(chain, task.id, (3, 5, 7), ending="trained")]
    log = {"auditors": (AuditorRecord(task.terms.auditors[2], 1, is_dropped=True),), "discarded": 4}
    ending = "trained" if task.history else ""
    seal = steps.record(chain, task.id, (3, 5, 7), ("absence", "false_iteration", ""), log=log, ending=ending)
    return [seal, *list_evidence(chain, task)]


def list_evidence(chain, task):
    """Against the task's second and third miners, and an auditor who let the second pass."""
    false, auditors = steps.sign_iteration(chain, task.id, KEYS[task.terms.miners[1]]), task.terms.auditors
    approval = sign(KEYS[auditors[0]], chain.network, AuditReport(task.terms.session, false.id, PRECURSOR))
    return [
        *steps.accuse(chain, task.id, false, [KEYS[node] for node in auditors]),
        chain.sign(CLIENT, tx.ReportApproval(task.id, approval, false)),
        steps.equivocate(chain, task.id, KEYS[task.terms.miners[2]]),
    ]


@seed(4)
class Walk(RuleBasedStateMachine):
    seen: Counter[str]

    def __init__(self):
        super().__init__()
        self.chain = Chain(**HASTY)
        self.bench = Bench(self.chain.genesis)
        self.past = [self.chain.fork()]
        self.posted = []

    def submit(self, *transactions):
        self.posted += transactions
        self.bench.submit(*transactions)

    def list_tasks(self):
        return [task for task in OPEN_TASKS.values(self.chain.state) if not task.is_standing]

    def mine(self):
        """With a client's task if one is training, so that subsidies are claimed."""
        training = [it for it in self.list_tasks() if it.phase == "training" and may_win_block(it)]
        work = [{"task": it.id, "miner": KEYS[node]} for it in training for node in it.list_seated("miner")]
        block = self.bench.mine_template(self.chain, **next(iter(work), {}))
        self.seen.update(type(it.body.payload).__name__ for it in block.transactions)
        self.past.append(self.chain.fork())

    @initialize(blocks=st.sampled_from([12, 7, 5, 3]), is_troubled=st.sampled_from([True, False]))
    def start(self, blocks, is_troubled):
        """With a task under way. Random steps alone would seldom take one to its end."""
        self.buy_tickets()
        self.mine()
        self.post_task(0, False)
        self.work(blocks, BOB if is_troubled else None)

    @rule(limits=st.sampled_from([None, TicketLimits(min_fee_per_miner_atoms=COIN)]))
    def buy_tickets(self, limits=None):
        holders = ((keys, role) for role, nodes in ROLES.items() for keys in nodes)
        self.submit(*(steps.buy(self.chain, *holder, 2, limits=limits) for holder in holders))

    @rule(payer=OWNERS, payee=OWNERS, percent=st.integers(1, 50), fee=st.integers(0, 9))
    def transfer(self, payer, payee, percent, fee):
        coins = self.chain.coins(payer)
        if coins and coins[0][1].atoms > 100:
            self.submit(self.chain.transfer(payer, payee, coins[0][1].atoms * percent // 100, fee))

    @rule(odd_atoms=st.integers(0, 999), is_malformed=st.booleans())
    def post_task(self, odd_atoms, is_malformed):
        order = steps.order(7 * COIN + odd_atoms, miners=1 if is_malformed else 3)
        self.submit(self.chain.pay(CLIENT, order, order.fee_atoms, fee=1))

    @rule(reposts=st.booleans())
    def revoke(self, reposts):
        for task in self.list_tasks()[:1]:
            payload = steps.order(COIN, replaces=task.id) if reposts else tx.RevokeTask(task.id)
            self.submit(self.chain.sign(CLIENT, payload, outputs=[tx.Output(CLIENT.node, 1)]))

    @rule(
        blocks=st.integers(1, 5), absentee=st.sampled_from([None, MINERS[0], SUPERVISORS[0], EVALUATORS[0]])
    )
    def work(self, blocks, absentee):
        for _ in range(blocks):
            duties = [it for task in self.list_tasks() for it in list_duties(self.chain, task, absentee)]
            summonses = SUMMONSES.values(self.chain.state)
            duties += [self.chain.sign(KEYS[it.node], tx.AnswerSummons(it.task)) for it in summonses]
            self.submit(*(duty for duty in duties if KEYS[duty.signer] is not absentee))
            self.mine()

    @rule()
    def replay_everything(self):
        self.bench.submit(*self.posted)
        self.mine()
        mined = [it.id for verified in self.chain.blocks for it in verified.block.transactions]
        assert len(set(mined)) == len(mined)

    @rule(depth=st.integers(1, 3), gap_ms=st.sampled_from([900, 3_000]))
    def reorganise(self, depth, gap_ms):
        del self.past[max(len(self.past) - depth, 1) :]
        rival = self.past[-1].fork()
        undone = self.bench.replica.chain.open_state(rival.head.tip.hash)
        assert hash_state(undone) == hash_state(rival.state)
        while not is_better_chain(rival.head, self.chain.head):
            # One verifier of each block stays away, and forfeits part of its ticket.
            rival.approval = rival.approval[:3]
            rival.mine(miner=MINERS[1], gap_ms=gap_ms)
            self.past.append(rival.fork())
        self.chain = rival
        self.bench.sync(rival)
        self.seen["reorganisation"] += 1

    @invariant()
    def the_replica_holds_what_the_blocks_alone_give(self):
        assert self.bench.agrees_with(self.chain)

    @invariant()
    def supply_is_coins_and_stakes_and_fees(self):
        accounts = compute_accounts(self.bench.disk)
        held = accounts.coin_atoms + accounts.ticket_atoms + accounts.task_atoms + accounts.forfeit_atoms
        assert held == accounts.supply_atoms
        minted = held - sum(coin.atoms for coin in self.chain.genesis.coins)
        assert 0 <= minted <= sum(50 * COIN >> height // 5 for height in range(1, self.chain.height + 1))

    def teardown(self):
        assert verify_chain(self.bench.disk).height == self.chain.height
        self.seen.update(task.outcome for task in CLOSED_TASKS.values(self.chain.state))


def test_no_walk_mints_or_loses_a_coin():
    Walk.seen = Counter()
    limits = settings(
        max_examples=8,
        stateful_step_count=20,
        deadline=None,
        database=None,
        suppress_health_check=list(HealthCheck),
    )
    run_state_machine_as_test(Walk, settings=limits)
    evidence = {"Accuse", "ReportApproval", "ReportEquivocation"}
    assert {"reorganisation", "evaluated", "BuyLimitedTickets", "AnswerSummons", *evidence} <= set(
        Walk.seen
    ), Walk.seen
