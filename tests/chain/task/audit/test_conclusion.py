"""Evaluators rebuild each miner's model from the history. The miners' own states say what they must get."""

import pytest
from msgspec.structs import replace

from actors.roles.founding import cut_standing_data
from chain.task.audit.conclusion import ModelScore, conclude, hash_model
from chain.task.history.archive import SlotArchive
from chain.task.spec.data import DataSplit
from chain.task.spec.definition import StopRule
from chain.work import evaluate
from tests.chain.task.audit.trainer import Trainer
from tests.chain.task.scribe import span_of


def open_test_rows(trainer):
    split = DataSplit(trainer.assignment.definition, trainer.assignment.seed)
    return split.open_fragments(split.test, [cut_standing_data()[1][index] for index in split.test])


def open_archive(trainer):
    archive = SlotArchive(trainer.assignment)
    for slot in trainer.slots:
        archive.add_slot(trainer.committees, slot)
    return archive


def judge(trainer):
    return conclude(open_archive(trainer), trainer.data, open_test_rows(trainer))


def list_own_models(trainer):
    engine = trainer.run.engine
    tallies = (engine.backend.download(engine.backend.tally_entries(it.tally)) for it in trainer.states[:3])
    return [engine.build_model(tally, trainer.data.delivered_run_batches) for tally in tallies]


def list_scores(trainer, models, members=(0, 1, 2)):
    names, rows = trainer.assignment.definition.metrics, open_test_rows(trainer)
    measured = {member: evaluate(models[member], rows) for member in members}
    return tuple(ModelScore(member, tuple(it[name] for name in names)) for member, it in measured.items())


@pytest.mark.parametrize(("metrics", "pick"), [(("loss", "accuracy"), min), (("f1", "loss"), max)])
def test_the_first_metric_picks_the_best_of_the_miners_own_models(metrics, pick):
    trainer = Trainer(metrics=metrics, batch_size=128)
    trainer.train_run()
    (conclusion, model), models = judge(trainer), list_own_models(trainer)
    assert conclusion.scores == list_scores(trainer, models)
    assert len({score.metrics[0] for score in conclusion.scores}) == 3
    best = pick(conclusion.scores, key=lambda score: score.metrics[0]).member
    assert (conclusion.verdict, conclusion.best) == ("evaluated", (best,))
    assert conclusion.model_hash == hash_model(model) == hash_model(models[best])


def test_all_who_tie_are_best_and_the_first_ones_model_is_delivered(monkeypatch):
    def score_alike(*_):
        yield
        return {"accuracy": 0.5}

    monkeypatch.setattr("chain.task.audit.conclusion.evaluate_in_pieces", score_alike)
    trainer = Trainer()
    trainer.train_run()
    (conclusion, _), hashes = judge(trainer), list(map(hash_model, list_own_models(trainer)))
    assert conclusion.best == (0, 1, 2)
    assert conclusion.model_hash == hashes[0] != hashes[2]


def test_what_was_trained_after_the_best_epoch_is_left_out():
    trainer = Trainer(auditors=0, stop=StopRule(5, patience=1), metrics=("accuracy", "loss"))
    for miner in 0, 1, 2, 0, 1, 2:
        trainer.train(miner, score=0.9)
    models = list_own_models(trainer)
    trainer.train_run()
    assert (trainer.task_state.epochs_done, trainer.task_state.best.epochs) == (2, 1)
    assert judge(trainer)[0].scores == list_scores(trainer, models)


def test_a_convict_is_not_scored_and_what_its_peers_undid_is_left_out():
    trainer = Trainer(metrics=("loss",), batch_size=128)
    false = [trainer.train(0) for _ in range(3)][1:]
    trainer.train(1)
    trainer.convict(false[0])
    trainer.train(1, [span_of(0, false, is_undone=True)])
    trainer.train_run()
    assert judge(trainer)[0].scores == list_scores(trainer, list_own_models(trainer), members=(1, 2))


def test_there_is_no_conclusion_without_a_miner():
    trainer = Trainer()
    archive = open_archive(trainer)
    nobody = replace(archive.task_state.rosters[0], members=())
    archive.task_state = replace(archive.task_state, rosters=(nobody,))
    with pytest.raises(ValueError, match="nobody on its roster"):
        conclude(archive, trainer.data, open_test_rows(trainer))
