"""What programs rely on, described as JSON. The same code describes a release and today's package."""

import ast
import inspect
import json
import os
import signal
import subprocess
from contextlib import contextmanager
from urllib.request import ProxyHandler, build_opener

import typer

import pouw_ray
from pouw_ray.cli import app
from tests.pouw_ray.processes import POUW, pouw, pouw_json
from tests.release.released import read_pinned

WALLET, PASSPHRASE = "savings", "open sesame"
QUICK_TASK = {"stop": {"epochs": 2}, "tau": 0.1, "optimizer": "sgd"}
_SPECIAL_METHODS = ("__enter__", "__exit__", "__len__")


def describe_python():
    """Each public class, attribute and method. A method has its parameters, and a class its public bases."""
    found = {"Task.__init__": _describe_member(pouw_ray.Task, "__init__")}
    for name in pouw_ray.__all__:
        kind = getattr(pouw_ray, name)
        if not inspect.isclass(kind):
            found[name] = {"kind": "function", "parameters": _describe_parameters(kind)}
            continue
        bases = [it for it in kind.__mro__ if it.__name__ in pouw_ray.__all__ or it.__module__ == "builtins"]
        found |= {f"{name} is a {base.__name__}": {"kind": "class"} for base in bases}
        found |= {f"{name}.{attribute}": {"kind": "attribute"} for attribute in _list_assigned(kind)}
        for member in dir(kind):
            if (not member.startswith("_") or member in _SPECIAL_METHODS) and not hasattr(Exception, member):
                found[f"{name}.{member}"] = _describe_member(kind, member)
    return found


def _list_assigned(kind):
    nodes = ast.walk(ast.parse(inspect.getsource(kind)))
    stored = (it for it in nodes if isinstance(it, ast.Attribute) and isinstance(it.ctx, ast.Store))
    return sorted({it.attr for it in stored if ast.unparse(it.value) == "self" and it.attr[0] != "_"})


def _describe_member(kind, name):
    member = getattr(kind, name)
    if not callable(member):
        return {"kind": "attribute"}
    needs_instance = not isinstance(inspect.getattr_static(kind, name), classmethod | staticmethod)
    return {"kind": "method" if needs_instance else "function", "parameters": _describe_parameters(member)}


def _describe_parameters(function):
    return [
        {
            "name": it.name,
            "kind": it.kind.name,
            "default": None if it.default is it.empty else repr(it.default),
        }
        for it in inspect.signature(function).parameters.values()
    ]


def describe_commands(command=None, name="pouw"):
    """Each command's arguments in their order, and its options by flag."""
    command = command or typer.main.get_command(app)
    if hasattr(command, "commands"):
        parts = (describe_commands(it, f"{name} {word}") for word, it in command.commands.items())
        return {key: value for part in parts for key, value in part.items()}
    arguments = [_describe_input(it) for it in command.params if it.param_type_name == "argument"]
    options = {
        flag: _describe_input(it) | {"is_flag": it.is_flag, "repeats": it.multiple, "variable": it.envvar}
        for it in command.params
        if it.param_type_name == "option"
        for flag in it.opts
    }
    return {name: {"arguments": arguments, "options": options}}


def _describe_input(parameter):
    return {"default": None if parameter.required else str(parameter.default)}


def list_keys(value, path=""):
    """The path to every key within some JSON, such as `nodes[].name`."""
    if isinstance(value, list):
        return sorted({key for item in value for key in list_keys(item, f"{path}[]")})
    # The keys of `names` are addresses, which are data.
    if not isinstance(value, dict) or path == "names":
        return []
    paths = {f"{path}.{key}".removeprefix("."): item for key, item in value.items()}
    return sorted({*paths, *(key for inner, item in paths.items() for key in list_keys(item, inner))})


def read_home(home):
    """All that can be read of a home without starting its network."""
    chain = pouw_ray.Chain.open(home)
    commands = ("chain verify", "chain show", "chain show 2", "wallet balance", "wallet tickets")
    printed = {command: pouw_json(*command.split(), "--home", home) for command in commands}
    return printed | {"Chain.blocks": chain.blocks(1, 1_000), "Chain.tasks": chain.tasks()}


def fetch_pages(home, routes):
    """The explorer's page for each route. Any answer but a page is an error."""
    command, opener = [*POUW, "explorer", "--port", "0", "--home", home], build_opener(ProxyHandler({}))
    with subprocess.Popen(command, stdout=subprocess.PIPE, stderr=subprocess.DEVNULL, text=True) as explorer:
        try:
            url = explorer.stdout.readline().strip().removesuffix("/")
            return {route: opener.open(url + route, timeout=60).read().decode() for route in routes}
        finally:
            explorer.terminate()


def run_local_commands(result, data, scratch):
    """The JSON of each command that needs neither a chain nor Ray."""
    return {
        "audit": pouw_json("audit", result, data),
        "doctor": pouw_json("doctor"),
        "inspect": pouw_json("inspect", data),
        "roi": pouw_json("roi"),
        "simulate": pouw_json("simulate", "honest"),
        "wallet new": pouw_json("wallet", "new", "spare", "--home", scratch),
    }


def run_network_commands(home, finished_task_id, data, scratch):
    """The JSON of each command that needs a network. It starts that of `home`, and stops it again."""
    printed, task_file = {}, scratch / "task.json"
    task_file.write_text(json.dumps(QUICK_TASK))

    def run(command, *arguments):
        secret = {"POUW_PASSPHRASE": PASSPHRASE}
        printed[command] = pouw_json(*command.split(), *arguments, "--home", home, environment=secret)
        return printed[command]

    try:
        run("network up")
        run("wallet send", "default", "1.5", "--wallet", WALLET)
        nodes = run("network status")["nodes"]
        run("task status", finished_task_id)
        run("task result", finished_task_id, "--out", scratch / "fetched")
        # With no verifier there is no block. So the first task stays unconfirmed, and the second unposted.
        with _frozen([node["pid"] for node in nodes if node["role"] == "verifier"]):
            run("task submit", data, "--task", task_file)
            with pouw_ray.Network.connect(home=home) as network:
                waiting = network.submit(pouw_ray.Dataset.read(data), pouw_ray.Task.from_dict(QUICK_TASK)).id
            run("task repost", waiting, "--fee", 150)
            run("task revoke", waiting)
        run("train", data, "--task", task_file, "--miners", 2, "--out", scratch / "trained")
        run("task list")
    finally:
        run("network down")
    stopped = pouw("network", "status", "--json", "--home", home, expect=1)
    return printed | {"network status, when stopped": json.loads(stopped.stdout)}


@contextmanager
def _frozen(pids):
    try:
        for pid in pids:
            os.kill(pid, signal.SIGSTOP)
        yield
    finally:
        for pid in pids:
            os.kill(pid, signal.SIGCONT)


def find_lost_keys(printed):
    """The keys that the release printed for these commands, and that their JSON now lacks."""
    pinned = read_pinned("surface")["json"]
    lost = {command: set(pinned[command]) - set(list_keys(value)) for command, value in printed.items()}
    return {command: keys for command, keys in lost.items() if keys}
