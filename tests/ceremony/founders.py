"""The ceremony's commands, run in this process."""

import json

from typer.testing import CliRunner

from bbext_client.home import CLIENT_KEY, read_key
from bbext_tools.cli import app
from bbext_tools.cluster import free_base_port


def command(*arguments, fails=False):
    ended = CliRunner().invoke(app, list(map(str, arguments)), catch_exceptions=False)
    assert ended.exit_code == fails, ended.output
    return ended


def refusal(*arguments):
    return command(*arguments, fails=True).stderr


def enrol(home, port, host="127.0.0.1"):
    """Returns the file that holds the card."""
    ended = command("ceremony", "enrol", "--home", home, "--host", host, "--port", port)
    card = home.with_suffix(".card")
    card.write_text(ended.stdout)
    return card


class Founders:
    """Their folders are named as those of a dealt chain, so that a `Cluster` can run them."""

    def __init__(self, root, *options, hosts=("127.0.0.1",) * 4):
        self.root, self.file = root, root / "ceremony.json"
        self.homes = [root / f"node{i}" for i in range(len(hosts))]
        port = free_base_port(4 * len(hosts))
        self.cards = [enrol(home, port + 2 * i, hosts[i]) for i, home in enumerate(self.homes)]
        self.keys = [json.loads(card.read_text())["key"] for card in self.cards]
        self.admin = read_key(self.homes[0] / CLIENT_KEY).public.hex()
        begun = command(
            "ceremony", "begin", self.file, *self.cards, "--admin", self.admin, *options
        )
        self.said = [begun.output]
        self.stages = {"begin": self.file.read_bytes()}

    def all(self, *steps):
        for step in steps:
            for home in self.homes:
                self.said.append(command("ceremony", step, self.file, "--home", home).output)
            self.stages[step] = self.file.read_bytes()
        return self
