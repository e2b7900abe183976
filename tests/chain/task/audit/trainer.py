"""Writes a task's history with real training behind it, so that its iterations can be replayed."""

from msgspec.structs import replace

from chain.task.audit.evidence import Evidence
from chain.task.audit.replay import TrainingRun, collect_applied
from chain.task.history.messages import compute_nonce
from chain.task.spec.data import encode_rows
from chain.task.spec.definition import StopRule
from tests.chain.task.scribe import Scribe, open_data, span_of


class Trainer(Scribe):
    """By default there is one epoch, in which each of the three miners has two steps."""

    def __init__(self, **changes):
        super().__init__(**{"stop": StopRule(1), "batch_size": 256, **changes})
        self.data, self.messages, self.precursors, self.evidence = open_data(self.assignment), {}, {}, {}
        self.start_run()

    def start_run(self):
        self.run = TrainingRun(self.assignment, self.data.manifest.scaling, self.task_state.run)
        self.states = [self.run.engine.initial_state() for _ in range(4)]
        self.sent, self.heard = [[] for _ in range(4)], [[0] * 4 for _ in range(4)]

    def train(self, miner, spans=None, **lies):
        """Seal the miner's next iteration. Unless `spans` say otherwise, it applies all that is new."""
        spans, state = self._catch_up(miner) if spans is None else spans, self.states[miner]
        body, start = self.write(miner).signed.body, self.run.engine.dump_state(state)
        batch = self.data.batches[self.run.schedule.find_batch(self.task_state.list_miners(), body.step)]
        applied, undone = collect_applied(self.task_state, spans, self.messages)
        position = self.run.make_position(miner, body.number, body.step)
        result = self.run.iterate(state, batch, applied, undone, position)
        truth = {
            "applied": tuple(spans),
            "loss": result.loss,
            "accuracy": result.accuracy,
            "score": self.run.validate(state, self.data) if body.validation is not None else None,
            "end": replace(result.end, **lies.pop("end", {})),
            "nonce": compute_nonce(result.precursor),
            "message_map": result.message_map,
        }
        previous = self.history.find_track(miner).head
        message = self.write(miner, **truth | lies)
        signed, slot = message.signed, self.seal([message]).summary
        self.sent[miner].append(message)
        self.messages[signed.id], self.precursors[signed.id] = message, result.precursor
        self.evidence[signed.id] = Evidence(
            slot, self.data.manifest, previous, signed, (*applied, *undone), encode_rows(batch), start
        )
        return message

    def _catch_up(self, miner):
        spans = []
        for peer in self.task_state.rosters[-1].members:
            if peer != miner and (new := self.sent[peer][self.heard[miner][peer] :]):
                spans.append(span_of(peer, new))
                self.heard[miner][peer] += len(new)
        return spans

    def train_run(self):
        """The miners take their turns until the run is over."""
        while not self.history.is_run_over():
            self.train(min(self.task_state.rosters[-1].members, key=self.history.find_next_step))
        awaited = self.history.awaited_audits
        self.seal(events=[self.report(message_id, self.precursors[message_id]) for message_id in awaited])
