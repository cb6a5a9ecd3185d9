import subprocess
import sys
from pathlib import Path

import pytest
import typer
from typer.testing import CliRunner

from bbext_tools.cli import app

HEAVY = {
    *("trio", "starlette", "h11", "httpx", "sqlalchemy", "prometheus_client", "bbext_storage"),
    *("cryptography", "nacl", "py_ecc", "zksnake", "pyeclib", "blake3"),
}


def test_help_loads_neither_the_server_nor_the_cryptography():
    command = [sys.executable, "-X", "importtime", "-m", "bbext_node", "--help"]
    ended = subprocess.run(command, capture_output=True, text=True, check=True)
    loaded = {line.rpartition("|")[2].strip().split(".")[0] for line in ended.stderr.splitlines()}
    assert "devnet" in ended.stdout
    assert "typer" in loaded
    assert not loaded & HEAVY


def commands(group, path=()):
    """Every command and group, under the words that call it."""
    yield path, group
    for name, command in getattr(group, "commands", {}).items():
        yield from commands(command, (*path, name))


def unspaced(text):
    return "".join(text.split())


def assert_nothing_is_cut(program, width):
    for path, command in commands(typer.main.get_command(program)):
        shown = CliRunner().invoke(program, [*path, "--help"], terminal_width=width).output
        assert command.help, f"{path} has no description"
        texts = [command.help, *(p.help or "" for p in command.params if not p.hidden)]
        listed = getattr(command, "commands", {}).values()
        texts += [(inner.help or "").split("\n\n")[0] for inner in listed if not inner.hidden]
        for text in texts:
            assert unspaced(text) in unspaced(shown), path


@pytest.mark.parametrize("width", [50, 80])
def test_help_cuts_no_description_short(width):
    assert_nothing_is_cut(app, width)


def test_nor_does_it_in_a_group_that_is_added_later():
    program, group = (
        typer.Typer(cls=app.info.cls, help="All.", rich_markup_mode=None),
        typer.Typer(),
    )
    group.command("inner", help="A long sentence " * 9 + "ends. Another follows.")(lambda: None)
    program.add_typer(group, name="outer", help="A group " * 20)
    assert_nothing_is_cut(program, 80)


def test_every_command_is_in_the_manual():
    page = (Path(__file__).parents[2] / "docs/commands.md").read_text()
    listed = typer.main.get_command(app).commands
    assert [name for name in listed if f"`{name}`" not in page and not listed[name].hidden] == []
