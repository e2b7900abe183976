from pouw_ray.cli.activity import Heartbeat


def test_a_short_step_is_silent_and_a_long_one_never_for_long(capsys):
    heartbeat = Heartbeat(now=100)
    heartbeat.update("reading", 0, 0)
    heartbeat.tick(101)
    heartbeat.update("trying", 3, 96)
    for now in range(102, 114):
        heartbeat.tick(now)
    heartbeat.update("saving", 0, 0)
    heartbeat.tick(114)
    lines = ["trying: 3 of 96, 2 s so far", "trying: 3 of 96, 12 s so far", "saving: 14 s so far"]
    assert capsys.readouterr().err.splitlines() == lines
