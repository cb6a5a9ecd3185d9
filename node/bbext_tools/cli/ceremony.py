"""Commands with which organisations found a chain with no dealer."""

import json
import re
import shlex
import sys
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from bbext_tools.cli import operate
from bbext_tools.cli.app import counted, fail, group, printable, say
from bbext_tools.cli.stopping import if_stopped

if TYPE_CHECKING:
    from bbext_chain.ledger.ceremony import Ceremony

ceremony = group("ceremony", "Found a chain among several organisations, or join one.")

File = Annotated[Path, typer.Argument(metavar="FILE", help="The ceremony's public file.")]
OwnFolder = Annotated[
    Path, typer.Option(envvar="BBEXT_HOME", metavar="DIR", help="This organisation's folder.")
]


@ceremony.command()
def enrol(
    home: OwnFolder,
    host: Annotated[
        str, typer.Option("--host", metavar="HOST", help="Where the others reach this node.")
    ],
    port: Annotated[
        int, typer.Option("--port", metavar="PORT", help="For peers. Clients get the next one.")
    ] = 7700,
) -> None:
    """Make a validator's keys in DIR, unless it has them, and print its public card."""
    with _step():
        from bbext_chain.ledger.documents import to_json
        from bbext_client.home import CLIENT_KEY, GENESIS, read_key
        from bbext_node.home.folder import CONFIG
        from bbext_tools.ceremony import enrolment
        from bbext_tools.plan import advice_to_founders

        known = enrolment.is_enrolled(home)
        card = enrolment.enrol(home, host.strip().strip("[]"), port)
        print(to_json(card).decode(), end="", flush=True)
        lines = [f"{'Kept the' if known else 'Made new'} keys in {home}, which must stay secret."]
        if (home / GENESIS).exists():
            lines += [
                'To move the node, give this card to "bbext validators propose --add". Once that '
                f"has taken effect, put the new addresses in its {CONFIG}, and start it there.",
                "To rotate its keys instead, enrol in a new folder.",
            ]
        else:
            client = read_key(home / CLIENT_KEY).public.hex()
            lines += [
                f"Your client key, for --admin or a grant, is {client}.",
                'Next, send the card to whoever runs "bbext ceremony begin", or to join a running '
                'chain, "bbext validators propose".',
                *advice_to_founders(),
            ]
    for line in lines:
        print(printable(line), file=sys.stderr)


@ceremony.command()
def begin(
    context: typer.Context,
    file: File,
    cards: Annotated[list[Path], typer.Argument(metavar="CARD...", help="Each founder's card.")],
    admin: Annotated[
        list[str], typer.Option(metavar="PUBLIC_KEY", help="A client key that grants. May repeat.")
    ],
    engine: operate.EngineName = None,
    accumulator: operate.AccumulatorName = None,
    curve: operate.CurveName = None,
    mode: operate.ModeName = None,
    broadcast: operate.BroadcastName = None,
    agreement: operate.AgreementName = None,
    app: operate.AppName = None,
    app_options: operate.AppOptions = None,
    comet_genesis: operate.CometGenesis = None,
    block_interval: operate.BlockInterval = None,
) -> None:
    """Write a new FILE with the chain's terms and the founders' cards. Anyone may do this."""
    with _step():
        from bbext_node.address import Address
        from bbext_tools import cautions
        from bbext_tools.ceremony import founding
        from bbext_tools.plan import Plan, advice_on_choice

        plan = Plan(**operate.plan_choices(context, but_for=("file", "cards", "admin")))
        begun = founding.begin(file, cards, public_keys(admin, "--admin"), plan)
    _show(begun)
    for line in advice_on_choice(plan):
        say(line)
    for caution in cautions.of_layout([Address.parse(card.address) for card in begun.cards]):
        say(f"Warning: {caution.replace('--base-port', '--port')}")
    _say_what_is_next(begun, file)


@ceremony.command()
def contribute(file: File, home: OwnFolder) -> None:
    """Check FILE, and add this organisation's randomness to it."""
    with _step():
        from bbext_tools.ceremony import founding

        continued = founding.contribute(file, home)
    _show(continued)
    say("Contributed. Before you sign, compare the fingerprint with every other founder.")
    _say_what_is_next(continued, file)


@ceremony.command()
def sign(file: File, home: OwnFolder) -> None:
    """Check every contribution in FILE, and sign the genesis that they make."""
    with _step():
        from bbext_tools.ceremony import founding

        signed = founding.sign(file, home)
    _show(signed)
    say(f"Signed the genesis with these terms. Its chain id is {signed.genesis().chain_id.hex()}.")
    _say_what_is_next(signed, file)


@ceremony.command()
def finish(file: File, home: OwnFolder) -> None:
    """Make DIR a node's folder from the signed FILE. An empty DIR becomes a client's folder."""
    with _step():
        from bbext_client.home import CLIENT_KEY, read_key
        from bbext_tools.ceremony import enrolment, founding

        finished = founding.finish(file, home)
        _show(finished)
        say(f"Every founder has signed. The chain id is {finished.genesis().chain_id.hex()}.")
        client, where = read_key(home / CLIENT_KEY).public.hex(), shlex.quote(str(home))
    if client not in (*finished.terms.admins, *finished.terms.writers):
        say(f"For the client key in {home} to read, an admin runs:")
        say(f"  bbext grant {client} --read-only")
        say("To let it write keys of its own too, put --prefix NAME/ in place of --read-only.")
    if enrolment.is_enrolled(home):
        say("Next, compare the chain id with every other founder, and start the node:")
        say(f"  bbext node --home {where}")
    else:
        say(f"This is a client's folder. Once the nodes run, try: bbext status --home {where}")


@ceremony.command()
def join(
    home: OwnFolder,
    source: Annotated[
        Path, typer.Option("--from", metavar="CLIENT_DIR", help="A client's folder for the chain.")
    ],
    node: Annotated[
        str | None,
        typer.Option(metavar="URL", help="Whom to ask, if that folder's nodes are gone."),
    ] = None,
    block_interval: operate.BlockInterval = None,
) -> None:
    """Make the enrolled DIR a node's folder for a running chain, which has yet to vote it in."""
    with _step():
        from bbext_tools.ceremony import enrolment, joining
        from bbext_tools.plan import about_curve

        genesis, cautions = joining.join(home, source, node, block_interval)
    for caution in cautions:
        say(f"Warning: {caution}")
    say(f"{home} now belongs to chain {genesis.name}, whose id is {genesis.chain_id.hex()}.")
    say(about_curve(genesis.curve))
    say(f"Next, start the node: bbext node --home {shlex.quote(str(home))}")
    card = shlex.quote(str(home / enrolment.CARD))
    say(f"It waits until the validators approve: bbext validators propose --add {card}")


def public_keys(given: list[str], option: str) -> list[bytes]:
    for key in given:
        if not re.fullmatch(r"\s*[0-9a-fA-F]{64}\s*", key):
            fail(f'{option}: {key!r} is not a public key, 64 hex digits as "bbext keygen" prints')
    return list(dict.fromkeys(map(bytes.fromhex, given)))


@contextmanager
def _step() -> Iterator[None]:
    operate.require_node_platform()
    with if_stopped("run the same command to go on"), operate.reported_errors():
        yield


def _show(shown: "Ceremony") -> None:
    """All that a contribution or a signature vouches for."""
    from bbext_tools.plan import about_curve

    terms, committee = shown.terms, shown.committee
    validators = counted(committee.n, "validator")
    say(f"Chain {terms.name}: {validators}, of which {committee.t} may be faulty.")
    for party, card in enumerate(shown.cards):
        say(f"  validator {party}  {card.key}  {card.address}  {card.api}")
    for role, keys in (("admin", terms.admins), ("writer", terms.writers)):
        for key in keys:
            say(f"  {role:11}  {key}")
    names = ("rules", "engine", "mode", "accumulator", "broadcast", "agreement")
    say(f"  protocols    {', '.join(f'{name} {getattr(terms, name)}' for name in names)}")
    say(f"  most bytes   value {terms.max_value_bytes}, proposal {terms.max_proposal_bytes}")
    interval = f", a block every {shown.block_interval} s" if shown.block_interval else ""
    say(f"  application  {terms.app} {json.dumps(terms.app_options)}{interval}")
    say(f"  fingerprint  {shown.fingerprint.hex()}")
    say(about_curve(terms.curve))


def _say_what_is_next(state: "Ceremony", file: Path) -> None:
    waiting = state.yet_to_contribute or state.yet_to_sign
    step = "contribute" if state.yet_to_contribute else "sign" if waiting else "finish"
    whom = f"in turn to {state.names(*waiting)}" if waiting else "to every founder"
    say(f"Next, pass {file} {whom}, to run:")
    say(f"  bbext ceremony {step} {shlex.quote(str(file))} --home DIR")
