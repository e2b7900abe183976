from typing import get_args

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from msgspec.structs import replace

from chain.task.history.events import InquiryCause
from chain.task.history.task_state import Inquiry, LivenessRecord, MinerRecord, Roster, TaskState
from chain.task.history.work_log import AuditorRecord, Rollback, WorkLog
from chain.task.spec.assignment import ROLLBACK_STRIDE
from pouw_ray.pages import incidents
from pouw_ray.pages.axes import fit_axis, span_axis
from pouw_ray.pages.charts import Series, draw_lines
from pouw_ray.pages.incidents import Incident, list_incidents
from pouw_ray.pages.timeline import draw_timeline
from pouw_ray.result.report.confusion import count_confusion

TASK_STATE = TaskState((MinerRecord(b"ann"), MinerRecord(b"bob")), (Roster((0, 1)),), horizon=1)


@pytest.mark.parametrize(
    ("values", "options", "labels"),
    [
        ([0.03, 0.47], {}, "0 0.1 0.2 0.3 0.4 0.5"),
        ([0.02, 2.3], {"may_be_log": True}, "0.01 0.1 1 10"),
        ([0, 2.3], {"may_be_log": True}, "0 0.5 1 1.5 2 2.5"),
        ([0.81, 0.99], {"is_share": True}, "80% 85% 90% 95% 100%"),
        ([1.0, 1.0], {"is_share": True}, "99% 99.2% 99.4% 99.6% 99.8% 100%"),
        ([120_000, 480_000], {}, "100k 200k 300k 400k 500k"),
    ],
)
def test_ticks_are_round(values, options, labels):
    axis = fit_axis(values, **options)
    assert " ".join(map(axis.label, axis.ticks)) == labels


@settings(deadline=None)
@given(st.lists(st.floats(-1e300, 1e300), min_size=1, max_size=3), st.booleans(), st.booleans())
def test_any_claim_fits_on_an_axis(values, may_be_log, is_share):
    for axis in (fit_axis(values, may_be_log=may_be_log, is_share=is_share), span_axis(values)):
        assert 1 <= len(set(map(axis.label, axis.ticks))) == len(axis.ticks) <= 9
        assert all(0 <= axis.place(value) <= 100 for value in values)


def test_a_convict_does_not_set_the_scale():
    series = [Series("ann", [(1, 2.0), (2, 1.0)]), Series("bob", [(1, 1e300)], is_convicted=True)]
    chart = draw_lines("", "", series, "loss")
    assert [line.places for line in chart.lines] == [[(0, 100), (100, 0)], [(0, 100)]]


def test_many_miners_share_a_budget_of_points():
    chart = draw_lines("", "", [Series("", [(step, 1 / step) for step in range(1, 500)])] * 100, "loss")
    assert [len(line.places) for line in chart.lines] == [20] * 100


def test_of_many_classes_the_most_mistaken_are_shown_and_no_mistake_is_lost():
    targets = [*range(1_000), *[700] * 5, *range(100, 120)]
    guesses = [*range(1_000), *[900] * 5, *range(101, 121)]
    confusion = count_confusion([f"c{number}" for number in range(1_000)], targets, guesses)
    assert len(confusion.labels) == 12
    assert confusion.labels[-3:] == ["c700", "c900", "989 others"]
    assert [cell.rows for cell in confusion.cells[-3][-3:]] == [1, 5, 0]
    assert sum(cell.rows for line in confusion.cells for cell in line if not cell.is_hit) == 25
    worst = confusion.mistakes[0]
    assert (worst.actual, worst.predicted, worst.share) == ("c700", "c900", 5 / 6)


@pytest.mark.parametrize(
    ("changes", "texts"),
    [
        (
            [
                {"inquiries": (Inquiry(1, 9, b"", "krum"),)},
                {"members": (MinerRecord(b"ann"), MinerRecord(b"bob", proven=9))},
            ],
            [
                "Auditors replay the run of bob: the Krum detector picked it out.",
                "All 9 iterations of bob replay.",
            ],
        ),
        (
            [
                {"liveness_records": (LivenessRecord(b"cat", is_offline=True),)},
                {"liveness_records": (LivenessRecord(b"cat"),)},
            ],
            ["cat is voted offline.", "cat is back."],
        ),
        (
            [{"liveness_records": (LivenessRecord(b"cat", offence="absence"),)}] * 2,
            ["cat is removed for absence."],
        ),
        (
            [
                {
                    "members": (
                        MinerRecord(b"ann", offence="broken_rule", kept=3),
                        MinerRecord(b"bob"),
                        MinerRecord(b"dan"),
                    )
                }
            ],
            ["ann is removed for breaking a rule. The model keeps 3 of its updates.", "dan is recruited."],
        ),
        (
            [{"deposed": (b"cat",)}, {"committee": 1}],
            ["cat is replaced as leader.", "A new committee of supervisors takes over."],
        ),
    ],
)
def test_changes_between_rolls_are_told_once(changes, texts):
    task_states = [(0, replace(TASK_STATE, **change)) for change in changes]
    assert [incident.text for incident in list_incidents(task_states, TASK_STATE, bytes.decode)] == texts


def test_changes_in_the_work_log_are_told_once():
    log = WorkLog((AuditorRecord(b"eve"),), step_limit=9)
    replaced = replace(log, auditors=(AuditorRecord(b"eve", is_dropped=True), AuditorRecord(b"fay")))
    members = (MinerRecord(b"ann"), MinerRecord(b"bob", offence="false_iteration", kept=0))
    rolled_back = replace(replaced, rollback=Rollback((4, 3), 7), discarded=5, halt="stopped")
    first = replace(TASK_STATE, work=log)
    last = replace(first, work=rolled_back, members=members, run=ROLLBACK_STRIDE)
    task_states = [(0, it) for it in (replace(first, work=replaced), last, last)]
    assert [(it.kind, it.text) for it in list_incidents(task_states, first, bytes.decode)] == [
        ("removal", "eve is dropped from the auditors for not answering."),
        ("notice", "fay joins the auditors."),
        ("conviction", "bob is removed for a false iteration. The model keeps 3 of its updates."),
        ("rollback", "Training goes back, and discards 5 iterations."),
        ("notice", "Training ends early: the client stopped it."),
    ]


def test_every_cause_of_an_inquiry_has_words():
    assert set(incidents._CAUSES) == set(get_args(InquiryCause))


def test_a_crowded_timeline_keeps_its_convictions():
    crowd = [*(Incident(time_ms, "notice", "") for time_ms in range(99)), Incident(99, "conviction", "")]
    timeline = draw_timeline([], [(0, TASK_STATE), (99, TASK_STATE)], crowd)
    assert (timeline.marks[-1].incident.kind, timeline.omitted_marks) == ("conviction", 60)
