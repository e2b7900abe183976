import pytest
from msgspec.structs import replace

from chain.codec import ZERO_HASH
from chain.errors import Reason
from chain.task.history.messages import follows, resolve_span
from tests.chain.task.scribe import PRECURSOR, alter, find_reason, span_of


@pytest.mark.parametrize(
    "changes", [{"number": 0}, {"number": 2}, {"previous": PRECURSOR}, {"run": 1}, {"session": ZERO_HASH}]
)
def test_a_message_follows_only_the_last_of_its_run(scribe, changes):
    first, second = scribe.write_many(0, 2)
    assert follows(second.signed, first.signed)
    assert not follows(alter(second, scribe.miners[0], **changes).signed, first.signed)


@pytest.mark.parametrize("changes", [{"number": 1}, {"previous": PRECURSOR}])
def test_a_first_message_has_the_number_zero_and_names_no_other(scribe, changes):
    assert follows(scribe.write(0).signed, None)
    assert not follows(scribe.write(0, **changes).signed, None)


@pytest.mark.parametrize(
    ("changes", "author", "reason"),
    [
        ({"start": 3}, 0, Reason.BAD_SPAN),
        ({"stop": 2}, 0, Reason.BAD_SPAN),
        ({"tip": ZERO_HASH}, 0, Reason.BAD_SPAN),
        ({}, 1, Reason.BAD_SPAN),
        ({"tip": PRECURSOR}, 0, Reason.UNKNOWN_MESSAGE),
    ],
)
def test_a_span_names_one_authors_messages_by_their_true_numbers(scribe, changes, author, reason):
    messages = scribe.write_many(0, 3)
    span, lookup = span_of(0, messages[1:]), {it.signed.id: it.signed for it in messages}.get
    assert resolve_span(span, scribe.miners[0].node, lookup) == [it.signed for it in messages[1:]]
    assert find_reason(resolve_span, replace(span, **changes), scribe.miners[author].node, lookup) is reason
