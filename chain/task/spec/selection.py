"""Who gets a seat: a ticket's preferences against the task's, and then its VRF.

This is the draw of the paper's "Registration". Workers cannot pick their tasks, so an attacker cannot gather
its own nodes in one ("Sybil attacks").
"""

from fractions import Fraction
from typing import Annotated, Literal, get_args

from msgspec import Meta

from chain.codec import Record
from chain.crypto.hashes import as_number, hash_of
from chain.params import Params
from chain.task.spec.definition import TaskDefinition

TicketRole = Literal["miner", "supervisor", "verifier", "evaluator"]

TICKET_ROLES: tuple[TicketRole, ...] = get_args(TicketRole)
Weight = Annotated[int, Meta(ge=0, le=255)]
Facet = tuple[Weight, Weight]

MAX_DRAW = (1 << 256) - 1
_LARGE_MODEL_PARAMETERS = 1_000_000
# Never all or nothing, so that a later round can still seat a ticket of the other kind.
_FIRST, _SECOND = (15, 1), (1, 15)


class Preferences(Record, frozen=True):
    """The kind of task that a ticket's owner would like, or the kind that a task is.

    Each facet gives a weight to each of its two choices. One left at (0, 0) states no preference.
    """

    cpu_or_gpu: Facet = (0, 0)
    small_or_large_model: Facet = (0, 0)


def describe_task(definition: TaskDefinition | None) -> Preferences:
    if definition is None:
        return Preferences()
    hardware = {"any": (0, 0), "cpu": _FIRST, "gpu": _SECOND}[definition.hardware]
    is_large = definition.config.parameter_count >= _LARGE_MODEL_PARAMETERS
    return Preferences(hardware, _SECOND if is_large else _FIRST)


def compute_squared_similarity(ticket: Preferences, task: Preferences) -> Fraction:
    """The square of the cosine similarity, over the facets that both state.

    Unlike the similarity itself it is rational, so every node computes it exactly.
    """
    facets = [(ticket.cpu_or_gpu, task.cpu_or_gpu), (ticket.small_or_large_model, task.small_or_large_model)]
    pairs = [
        pair for own, asked in facets if any(own) and any(asked) for pair in zip(own, asked, strict=True)
    ]
    if not pairs:
        return Fraction(1)
    dot = sum(own * asked for own, asked in pairs)
    return Fraction(dot * dot, sum(own * own for own, _ in pairs) * sum(asked * asked for _, asked in pairs))


def compute_vrf_input(task: bytes, seed: bytes, role: TicketRole, ticket: bytes) -> bytes:
    return hash_of("selection", task, seed, role, ticket)


def is_selected(params: Params, squared_similarity: Fraction, draw: int, round_number: int) -> bool:
    """Whether a ticket may apply: the paper's `s >= w * hash / (2^hashlen - 1)`, with `draw` as the hash.

    Each further round halves `w`, so that a draw with too few applicants fills in the end.
    """
    bar = Fraction(params.selection_weight_percent * draw, (100 * MAX_DRAW) << round_number)
    return squared_similarity >= bar * bar


def compute_rank(squared_similarity: Fraction, vrf_output: bytes) -> Fraction:
    """An applicant's rank: its VRF output over its similarity, squared. The lowest get the seats.

    Ranking by the output alone would ignore preferences, since the lowest outputs pass any bar.
    """
    return as_number(vrf_output) ** 2 / max(squared_similarity, Fraction(1, MAX_DRAW))
