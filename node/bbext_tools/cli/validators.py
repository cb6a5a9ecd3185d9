"""Commands that show the validators and the admins, and vote on a change to them."""

import re
import sys
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

import typer

from bbext_tools.ceremony.wording import State, describe, standing
from bbext_tools.cli import operate
from bbext_tools.cli.app import DEFAULT_HOME, AsJson, Home, counted, fail, group, printable, say
from bbext_tools.cli.ceremony import public_keys
from bbext_tools.cli.session import UNWRITTEN, KeyFile, Session, print_json

if TYPE_CHECKING:
    from bbext_client import Client

validators = group("validators", "List the validators and admins, or vote on a change to them.")

_CONFIG, _VALIDATOR_KEY = "config.toml", "validator.key"

Node = Annotated[
    str | None, typer.Option(metavar="INDEX|URL", help="Use this node. Default: the one in DIR.")
]
Timeout = Annotated[float, typer.Option(metavar="SECONDS", help="How long to try.")]


def _repeated(metavar: str, help_text: str) -> Any:
    return typer.Option(metavar=metavar, help=f"{help_text} May repeat.")


@validators.command("list")
def list_(
    key: KeyFile = None,
    home: Home = DEFAULT_HOME,
    node: Node = None,
    timeout: Timeout = 30.0,
    as_json: AsJson = False,
) -> None:
    """Show the validators, the admins, and the proposals that are open or being prepared."""
    with _connect(home, node, timeout, key) as client:
        state: State = client.validators()
    if as_json:
        print_json(state)
        return
    members, changes = state["validators"], state["number"]
    say(
        f"{counted(len(members), 'validator')} since block {state['start']}, after "
        f"{counted(changes, 'change')}. A change needs {state['quorum']} of them."
    )
    for index, member in enumerate(members):
        say(f"  validator {index}  {member['key']}  {member['address']}  {member['api']}".rstrip())
    for key in state["admins"]:
        say(f"  admin        {key}")
    for proposal in filter(None, [*state["proposals"], state["preparation"]]):
        say(f"Proposal {proposal['id']}:")
        _say_each(describe(state, proposal["members"], proposal.get("admins")))
        say(f"  {standing(state, proposal['id'])}")


@validators.command()
def propose(
    add: Annotated[list[Path] | None, _repeated("CARD", "A newcomer, or a new address.")] = None,
    remove: Annotated[list[int] | None, _repeated("INDEX", "A validator to remove.")] = None,
    add_admin: Annotated[list[str] | None, _repeated("PUBLIC_KEY", "A new admin.")] = None,
    remove_admin: Annotated[
        list[str] | None, _repeated("PUBLIC_KEY", "An admin to remove.")
    ] = None,
    home: operate.NodeFolder = DEFAULT_HOME,
    node: Node = None,
    timeout: Timeout = 30.0,
) -> None:
    """As a validator, propose a change and print its id. This counts as an approval."""
    admins = (
        public_keys(add_admin or [], "--add-admin"),
        public_keys(remove_admin or [], "--remove-admin"),
    )
    with _connect(home, node, timeout, votes=True) as client:
        from bbext_chain.ledger.card import Card
        from bbext_client.home import read_document, read_key
        from bbext_tools.ceremony import voting

        cards, state = [read_document(path, Card.parse) for path in add or ()], client.validators()
        motion = voting.draft(state, cards, remove or (), *admins)
        effects = voting.review(state, motion)
        proposal = voting.cast(client, read_key(home / _VALIDATOR_KEY), motion).hex()
        say(proposal)
        lines = ["Proposed to:", *(f"  {effect}" for effect in effects)]
        for line in (*lines, _standing_now(client, proposal)):
            print(printable(line), file=sys.stderr)


@validators.command()
def approve(
    proposal: Annotated[str, typer.Argument(metavar="ID", help="As `propose` printed it.")],
    home: operate.NodeFolder = DEFAULT_HOME,
    node: Node = None,
    timeout: Timeout = 30.0,
) -> None:
    """As a validator, approve a proposal. `list` shows what it would do."""
    if not re.fullmatch("[0-9a-f]{64}", proposal := proposal.strip().lower()):
        fail(f'{proposal!r} is not a proposal id, 64 hex digits; see "bbext validators list"')
    with _connect(home, node, timeout, votes=True) as client:
        from bbext_chain.ledger.motions import Approve
        from bbext_client.home import read_key
        from bbext_tools.ceremony import voting

        motion = voting.fetch(client, bytes.fromhex(proposal))
        effects = voting.review(client.validators(), motion)
        voting.cast(client, read_key(home / _VALIDATOR_KEY), Approve(bytes.fromhex(proposal)))
        say("Approved the proposal to:")
        _say_each(effects)
        say(_standing_now(client, proposal))


@contextmanager
def _connect(
    home: Path, node: str | None, timeout: float, key: Path | None = None, votes: bool = False
) -> Iterator["Client"]:
    """A node's folder speaks with its validator's key, and believes its own node."""
    if not (home / _CONFIG).exists():
        if votes:
            fail(f"only a validator votes, and {home} is no node's folder; pass --home NODE_DIR")
        with Session(key, home, node, timeout).connect() as client:
            yield client
        return
    operate.require_node_platform()
    from bbext_tools.ceremony.voting import own_node

    with operate.reported_errors():
        session = Session(key or home / _VALIDATOR_KEY, home, node or own_node(home), timeout)
        with session.connect(UNWRITTEN if votes else "") as client:
            yield client


def _standing_now(client: "Client", proposal: str) -> str:
    """The vote has committed, and may have removed the very node that is asked."""
    from bbext_client import ClientError

    try:
        return standing(client.validators(), proposal)
    except ClientError:
        return 'The vote is in the chain; "bbext validators list" shows the result.'


def _say_each(effects: Iterable[str]) -> None:
    for effect in effects:
        say(f"  {effect}")
