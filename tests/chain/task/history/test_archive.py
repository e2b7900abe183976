from msgspec.structs import replace

from chain.errors import Reason
from chain.task.history.archive import SlotArchive
from chain.task.history.slots import SlotBody
from tests.chain.task.scribe import find_reason


def test_an_archive_takes_only_the_next_slot_and_only_as_it_was_sealed(scribe):
    first, second = scribe.seal([scribe.write(0)]), scribe.seal([scribe.write(0)])
    archive, committees = SlotArchive(scribe.assignment), scribe.committees
    assert find_reason(archive.add_slot, committees, second) is Reason.BAD_SLOT
    archive.add_slot(committees, first)
    assert find_reason(archive.add_slot, committees, first) is Reason.BAD_SLOT
    assert (
        find_reason(archive.add_slot, committees, replace(second, body=SlotBody((), ()))) is Reason.BAD_SLOT
    )
    assert archive.next_number == 1


def test_an_archive_lists_what_a_conviction_left_in_the_tally(scribe):
    scribe.seal([*(messages := scribe.write_many(0, 3)), other := scribe.write(1)])
    scribe.convict(messages[2])
    archive = SlotArchive(scribe.assignment)
    for slot in scribe.slots:
        archive.add_slot(scribe.committees, slot)
    assert archive.list_kept(0) == [it.signed for it in messages[:2]]
    assert archive.list_kept(1) == [other.signed]
