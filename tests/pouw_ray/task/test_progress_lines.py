from pouw_ray.task.order import Circumstances
from pouw_ray.task.progress_lines import ProgressLines


def test_a_program_hears_of_slow_preparation_only(capsys):
    assert isinstance(Circumstances().on_progress, ProgressLines)
    show = ProgressLines(iter([0, 1, 4, 9, 15]).__next__)
    for done in range(4):
        show("trying out the settings", done, 96)
    assert capsys.readouterr().err == "trying out the settings: 1 of 96\ntrying out the settings: 3 of 96\n"
