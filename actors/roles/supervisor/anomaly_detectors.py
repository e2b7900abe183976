"""Statistics on miners' updates, against the paper's "Gradient poisoning attack".

They can hit an honest miner, so they only raise suspicion, and a replay decides.
"""

from collections import Counter, defaultdict, deque
from dataclasses import dataclass, field
from statistics import median

import numpy as np
from numpy.typing import NDArray

from chain.task.history.events import InquiryCause
from chain.task.history.messages import ItRes, SignedIteration
from chain.work import unpack_message_map

# Miners are compared once each has sent this many messages since the last comparison.
WINDOW_MESSAGES = 24
# A sketch folds updates to this many numbers, so that the detectors cost the same for any model.
_SKETCH_SIZE = 2_039
_FEW_ENTRIES = 8
_ENTRIES_AT_ONCE = 1 << 20
# How many times its peers' median a figure must be. A false alarm costs three whole replays.
_DENSITY_RATIO = 4
_KRUM_RATIO = 16
_KARDAM_RATIO = 5
_BACKLOG_RATIO = 4
# A residual that is drained as fast as it fills stays below tau.
_USUAL_BACKLOG = 0.5

Sketch = NDArray[np.float64]


@dataclass
class UpdateWindow:
    """One miner's messages since the miners were last compared."""

    messages: list[ItRes] = field(default_factory=list)
    # How many of them were exact copies of a recent map, a peer's or its own.
    echoes: int = 0

    def compute_density(self) -> float:
        """The mean number of entries in a map."""
        return sum(message.entry_count for message in self.messages) / len(self.messages)

    def compute_sketch(self) -> Sketch:
        """The mean update, with the weights' indices folded into `_SKETCH_SIZE` buckets."""
        total = np.zeros(_SKETCH_SIZE)
        # Small maps are quicker to fold together, and large ones take too much memory that way.
        size = max(int(_ENTRIES_AT_ONCE / (self.compute_density() + 1)), 1)
        for start in range(0, len(self.messages), size):
            maps = (message.message_map for message in self.messages[start : start + size])
            indices, signs = unpack_message_map(b"".join(maps))
            total += np.bincount(indices % _SKETCH_SIZE, signs, _SKETCH_SIZE)
        return total / len(self.messages)


class AnomalyDetectors:
    """Statistical tests that look for a miner whose updates are unlike its peers'.

    They look for copied maps (overlap), far more or fewer entries (density), updates far from the others'
    (Krum), updates that change too fast (Kardam), and an outsized residual.
    """

    def __init__(self) -> None:
        self._windows: dict[bytes, UpdateWindow] = {}
        self._sketches: dict[bytes, Sketch] = {}
        self._recent_maps: deque[bytes] = deque(maxlen=256)
        self._strikes: Counter[bytes] = Counter()
        self._backlogs: dict[bytes, deque[float]] = defaultdict(lambda: deque(maxlen=8))
        self._unjudged: dict[bytes, tuple[float, bytes]] = {}

    def add(self, message: ItRes) -> None:
        signed = message.signed
        window = self._windows.setdefault(signed.signer, UpdateWindow())
        window.messages = [*window.messages[-8 * WINDOW_MESSAGES :], message]
        if message.entry_count >= _FEW_ENTRIES:
            window.echoes += signed.body.map_hash in self._recent_maps
            self._recent_maps.append(signed.body.map_hash)

    def add_backlog(self, audited: SignedIteration, backlog: float) -> None:
        """Note the size of a miner's residual, in units of tau, as an auditor saw it in a spot check."""
        self._backlogs[audited.signer].append(backlog)
        self._unjudged[audited.signer] = max(
            self._unjudged.get(audited.signer, (0, b"")), (backlog, audited.id)
        )

    def find_suspects(self, miners: tuple[bytes, ...]) -> list[tuple[bytes, InquiryCause]]:
        """A message of each miner who stands out, and why."""
        return self._check_residuals(miners) + self._check_updates(miners)

    def _check_residuals(self, miners: tuple[bytes, ...]) -> list[tuple[bytes, InquiryCause]]:
        """The checked message of each miner whose residual is outsized.

        With a small tau every residual is large, so a miner's is compared with its peers' recent peaks.
        """
        suspects: list[tuple[bytes, InquiryCause]] = []
        for miner in list(self._unjudged):
            peaks = [max(self._backlogs[peer]) for peer in miners if peer != miner and self._backlogs[peer]]
            if peaks:
                backlog, message_id = self._unjudged.pop(miner)
                if backlog > _BACKLOG_RATIO * max(median(peaks), _USUAL_BACKLOG):
                    suspects.append((message_id, "residual"))
        return suspects

    def _check_updates(self, miners: tuple[bytes, ...]) -> list[tuple[bytes, InquiryCause]]:
        """The last message of each miner who stood out in two windows running, and why."""
        windows = {miner: self._windows.get(miner, UpdateWindow()) for miner in miners}
        if len(miners) < 2 or any(len(window.messages) < WINDOW_MESSAGES for window in windows.values()):
            return []
        sketches = {miner: window.compute_sketch() for miner, window in windows.items()}
        # An echo makes its source look typical and everyone else odd, so nothing else is judged beside one.
        causes = _overlap(windows) or {
            **_kardam(sketches, self._sketches),
            **_krum(sketches),
            **_density(windows),
        }
        self._windows, self._sketches = {}, sketches
        self._strikes = Counter({miner: self._strikes[miner] + 1 for miner in causes})
        return [
            (windows[miner].messages[-1].signed.id, cause)
            for miner, cause in causes.items()
            if self._strikes[miner] >= 2
        ]


def _list_above(figures: dict[bytes, float], ratio: float, floor: float) -> list[bytes]:
    """The miners whose figure is above `ratio` times the median of the others' figures, plus `floor`.

    Leaving one figure out moves the median to one of two values, so only those two are computed.
    """
    ranked = sorted(figures.values())
    low, high = median(ranked[:-1]), median(ranked[1:])
    return [
        miner
        for miner, figure in figures.items()
        if figure > ratio * (low if figure >= high else high) + floor
    ]


def _overlap(windows: dict[bytes, UpdateWindow]) -> dict[bytes, InquiryCause]:
    return {miner: "overlap" for miner, window in windows.items() if 4 * window.echoes > len(window.messages)}


def _density(windows: dict[bytes, UpdateWindow]) -> dict[bytes, InquiryCause]:
    densities = {miner: window.compute_density() + _FEW_ENTRIES for miner, window in windows.items()}
    inverses = {miner: 1 / density for miner, density in densities.items()}
    return dict.fromkeys(
        _list_above(densities, _DENSITY_RATIO, 0) + _list_above(inverses, _DENSITY_RATIO, 0), "density"
    )


def _krum(sketches: dict[bytes, Sketch]) -> dict[bytes, InquiryCause]:
    """Krum's score: the squared distances to the n - f - 2 nearest peers, with f a third of all."""
    stacked, count = np.stack(list(sketches.values())), len(sketches)
    products = stacked @ stacked.T
    distances = np.sort(products.diagonal()[:, None] + products.diagonal() - 2 * products, axis=1)
    scores = distances[:, 1 : 1 + max(count - (count - 1) // 3 - 2, 1)].sum(axis=1)
    return dict.fromkeys(
        _list_above(dict(zip(sketches, scores.tolist(), strict=True)), _KRUM_RATIO, 1.0), "krum"
    )


def _kardam(sketches: dict[bytes, Sketch], before: dict[bytes, Sketch]) -> dict[bytes, InquiryCause]:
    """Kardam's Lipschitz filter. All miners saw the model move alike, so their changes compare directly."""
    changes = {
        miner: float(np.linalg.norm(now - before[miner]))
        for miner, now in sketches.items()
        if miner in before
    }
    return dict.fromkeys(_list_above(changes, _KARDAM_RATIO, 1.0), "kardam") if len(changes) > 1 else {}
