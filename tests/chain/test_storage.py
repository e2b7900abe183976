"""Overlays."""

import random

from chain.storage import Overlay


def test_a_scan_shows_every_write_however_many_there_are():
    draw, base = random.Random(1), Overlay()
    overlay, expected = Overlay(base), {}
    for step in range(600):
        key = bytes(draw.choices(b"abcde", k=3))
        overlay.writes[key] = expected[key] = draw.choice([None, b"%d" % step])
        if step % 200 == 199:
            base.writes.update(overlay.writes)
            overlay.writes = {}
        prefix = bytes(draw.choices(b"abcde", k=draw.randrange(3)))
        assert list(overlay.scan(prefix)) == sorted(
            it for it in expected.items() if it[1] and it[0].startswith(prefix)
        )
