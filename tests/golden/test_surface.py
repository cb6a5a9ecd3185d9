"""What a program may rely on only grows. A release adds its new lines to `surface.txt`."""

import inspect
import json
from importlib import import_module, resources
from pathlib import Path

import typer

from bbext_tools.cli import app

PUBLIC_MODULES = (
    "bbext_chain",
    "bbext_chain.paper",
    "bbext_chain.sim",
    "bbext_client",
    "bbext_honeybadger",
)


def parameters(name, function):
    yield name
    for parameter in inspect.signature(function).parameters:
        if parameter not in ("self", "cls"):
            yield f"{name}({parameter})"


def commands(path, group):
    for name, command in getattr(group, "commands", {}).items():
        yield f"{path} {name}"
        yield from (f"{path} {name} {o}" for p in command.params for o in p.opts if o[0] == "-")
        yield from commands(f"{path} {name}", command)


def surface():
    for module in map(import_module, PUBLIC_MODULES):
        for name in module.__all__:
            thing, path = getattr(module, name), f"{module.__name__}.{name}"
            if inspect.isfunction(thing):
                yield from parameters(path, thing)
                continue
            yield path
            for attribute, member in vars(thing).items() if inspect.isclass(thing) else ():
                if inspect.isfunction(member) and (attribute[0] != "_" or attribute == "__init__"):
                    yield from parameters(f"{path}.{attribute}", member)
    yield from commands("bbext", typer.main.get_command(app))
    spec = json.loads(resources.files("bbext_node.api").joinpath("openapi.json").read_text())
    yield from (
        f"{method.upper()} {path}" for path in spec["paths"] for method in spec["paths"][path]
    )


def test_nothing_that_was_released_has_gone():
    released = Path(__file__).with_name("surface.txt").read_text().splitlines()
    assert set(released) - set(surface()) == set()
