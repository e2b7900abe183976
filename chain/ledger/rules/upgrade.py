"""UPGRADE: how a chain moves on to newer rules. The paper has no such thing; docs/upgrades.md explains it."""

from msgspec.structs import replace

from chain.crypto.hashes import hash_of
from chain.errors import Reason, require
from chain.ledger.rules.checkpoints import draw_validators, has_quorum
from chain.ledger.rules.tasks.closing import pay_out, settle
from chain.ledger.rules.tasks.standing import list_terms
from chain.ledger.state.ledger import Ledger, Rules
from chain.ledger.state.tables import (
    CLOSED_TASKS,
    OPEN_TASKS,
    RULES_VERSION,
    TASK_VERSIONS,
    UPGRADES,
    height_key,
)
from chain.ledger.types.transactions import Upgrade, UpgradeVote


def draw_upgrade_seats(ledger: Ledger) -> tuple[bytes, ...]:
    """Who may approve an upgrade in the next block.

    They are drawn on the tip itself. Roles that have installed the new rules mine no more old blocks, so an
    upgrade cannot wait for a checkpoint's poll to open.
    """
    return draw_validators(ledger, ledger.head.tip.hash, ledger.head.tip.height)


def check_upgrade(ledger: Ledger, upgrade: Upgrade) -> None:
    """Check an upgrade's votes. It needs only the old rules, so a node that lacks the new ones can do it."""
    require(upgrade.parent == ledger.head.tip.hash, Reason.UNKNOWN_PARENT)
    require(upgrade.version > ledger.rules.version, Reason.WRONG_RULES, "rules never go back")
    seats, voters = draw_upgrade_seats(ledger), set[bytes]()
    for vote in upgrade.votes:
        is_asked = vote.signer in seats and vote.body == UpgradeVote(upgrade.version, upgrade.parent)
        require(is_asked, Reason.NOT_ASKED)
        require(vote.signer not in voters, Reason.DUPLICATE)
        vote.check(ledger.network)
        voters.add(vote.signer)
    require(has_quorum(ledger.params, seats, voters), Reason.TOO_FEW_VOTES)


def process_upgrade(ledger: Ledger, upgrade: Upgrade) -> None:
    """Check an upgrade, and switch to its rules.

    If this release lacks them, it raises UpgradeNeededError, which stops the node. The votes are checked
    first, or anyone could stop a node by announcing unknown rules.
    """
    check_upgrade(ledger, upgrade)
    activate_rules(ledger, ledger.rulebook.find(upgrade.version))
    UPGRADES.put(ledger.state, height_key(ledger.height), upgrade)


def activate_rules(ledger: Ledger, rules: Rules) -> None:
    """What an upgrade does to the state. It does not depend on the votes, so a replica can look ahead."""
    ledger.rules.close_tasks(ledger)
    RULES_VERSION.put(ledger.state, b"", rules.version)
    ledger.use_rules(rules)
    rules.start_standing_task(ledger)


def close_tasks(ledger: Ledger) -> None:
    """Pay out every client's task for its recorded work, since no role will run its rules again."""
    for task in OPEN_TASKS.values(ledger.state):
        if task.is_standing:
            continue
        settled = task if task.phase == "settling" else settle(ledger, task, "interrupted")
        pay_out(ledger, settled, hash_of("upgrade payout", task.id, ledger.head.tip.hash))
    for task_id in CLOSED_TASKS.list_keys(ledger.state):
        if TASK_VERSIONS.get(ledger.state, task_id) is None:
            TASK_VERSIONS.put(ledger.state, task_id, ledger.rules.version)


def start_standing_task(ledger: Ledger) -> None:
    """Each term begins again with a new seed, and so in a session that no old message belongs to.

    The seed does not depend on the block. Its workers start before the upgrade is mined, since they are the
    ones to mine it, and they keep their history if a fork carries the upgrade at another height.
    """
    for term in list_terms(ledger.state):
        seed = hash_of("standing seed", term.terms.seed, ledger.rules.version)
        ledger.save_task(replace(term, assignment=replace(term.terms, seed=seed), history=None))
