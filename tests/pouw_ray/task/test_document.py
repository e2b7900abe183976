import pytest

from pouw_ray.errors import InputError
from pouw_ray.task import Task
from pouw_ray.task.document import read_document


@pytest.mark.parametrize(
    ("text", "value"),
    [("1e-3", 0.001), ("2E2", 200.0), (".5", 0.5), ("010", 10), ("1:30", "1:30"), ("no", "no"), ("", None)],
)
def test_scalars_mean_what_they_look_like(write, text, value):
    read = read_document(write(f"key: {text}", "task.yaml"))["key"]
    assert (read, type(read)) == (value, type(value))


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16"])
@pytest.mark.parametrize(("name", "text"), [("t.yaml", "fee: 2\r\n"), ("t.json", '{\r\n\t"fee": 2}')])
def test_yaml_and_json_as_editors_save_them(write, name, text, encoding):
    assert Task.read(write(text.encode(encoding), name)).fee == 2.0


@pytest.mark.parametrize(
    ("name", "text", "message"),
    [
        ("t.yaml", "tau: 1\nstop: {}\ntau: 2", "line 3: the key 'tau' is given twice"),
        ("t.yaml", "stop: {epochs: 1, epochs: 2}", "line 1: the key 'epochs' is given twice"),
        ("t.json", '{"tau": 1, "tau": 2}', "the key 'tau' is given twice"),
        ("t.yaml", "name: a\nstop: {epochs: 1", "line 2: expected ',' or '}'"),
        ("t.json", '{\n"tau": }', "line 2: Expecting value"),
        ("t.yaml", "name: !!python/name:builtins.print", "line 1: could not determine a constructor"),
        ("t.yaml", "fee: !!float much", "could not convert"),
        ("t.yaml", "name: \x1b", "unacceptable character"),
        pytest.param("t.yaml", "[" * 600, "limit of 16 levels", id="deep"),
        ("t.json", "[" * 17 + "]" * 17, "limit of 16 levels"),
        pytest.param("t.json", "[" * 100_000, "limit of 16 levels", id="deep json"),
        pytest.param("t.yaml", "- 1\n" * 10_000, "limit of 10,000 keys and values", id="long"),
        ("t.yaml", "a: &a {b: 1}\nc: {!!merge x: *a}", "line 2: could not determine a constructor"),
        ("t.yaml", "# nothing", "is empty"),
        ("t.yaml", "- dense", "give keys and values"),
    ],
)
def test_a_broken_file_gets_one_line(write, name, text, message):
    path = write(text, name)
    with pytest.raises(InputError, match=message) as refusal:
        Task.read(path)
    assert str(refusal.value).startswith(str(path))
    assert "\n" not in str(refusal.value)


def test_aliases_are_not_expanded_for_a_message(write):
    levels = "".join(f"  - &n{level + 1} [{f'*n{level}, ' * 9}]\n" for level in range(20))
    with pytest.raises(InputError, match="name is") as refusal:
        Task.read(write(f"name:\n  - &n0 x\n{levels}", "t.yaml"))
    assert len(str(refusal.value)) < 500
