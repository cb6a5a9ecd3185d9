"""Commands that show the chain and prove what is in it."""

from pathlib import Path
from typing import TYPE_CHECKING, Annotated, NoReturn

import typer

from bbext_tools.cli.app import DEFAULT_HOME, AsJson, Home, app, fail, say
from bbext_tools.cli.session import (
    Session,
    client_command,
    outcome,
    print_fields,
    print_json,
)

if TYPE_CHECKING:
    from bbext_chain.ledger.record_proofs import Proved
    from bbext_client import Client, Receipt

Wait = Annotated[bool, typer.Option("--wait", help="Wait until it is committed.")]

_STATUS_FIELDS = ("name", "chain_id", "node", "engine", "app", "height", "hash", "time")


@client_command()
def status(session: Session) -> None:
    """Show a node's height and its peers."""
    with session.connect() as client:
        report = client.status()
    if session.as_json:
        print_json(report)
        return
    fields = {name: report.get(name) for name in (*_STATUS_FIELDS, "transactions")}
    for peer in report["peers"]:
        state = "not connected" if peer["height"] is None else f"at height {peer['height']}"
        faults = f", faults: {peer['faults']}" if peer.get("faults") else ""
        problem = f": {peer['problem']}" if peer.get("problem") else ""
        fields[f"peer {peer.get('node')!s:.3}"] = state + problem + faults
    print_fields(fields)
    warnings = report.get("warnings")
    for warning in warnings if isinstance(warnings, list) else ():
        say(f"warning: {warning}")
    rules, known = report.get("rules"), report.get("known_rules")
    if isinstance(rules, int) and isinstance(known, int) and rules < known:
        say(
            f"The chain follows version {rules} of the rules, and this node knows version {known}. "
            'An admin can move it there with "bbext upgrade".'
        )


@client_command()
def block(session: Session, height: int) -> None:
    """Show a block and its transactions, checked against genesis."""
    import msgspec

    with session.connect() as client:
        found = client.block(height)
        results = client.results(found)
    fields = msgspec.to_builtins(found)
    if session.as_json:
        print_json({**fields, "transactions": msgspec.to_builtins(results)})
        return
    for name in ("header", "certificate", "changes"):
        fields.pop(name, None)
    print_fields(fields)
    for result in results:
        say(f"transaction {result.id} {result.code}")


@client_command()
def tx(session: Session, id: str, wait: Wait = False) -> None:
    """Show a transaction and its result. Exits with 3 while it is pending."""
    from bbext_chain.ledger.transaction import Kind

    with session.connect() as client:
        proof = _committed(client, id, wait)
        transaction = client.transaction(id)
        client.forget(proof.id)
    (print_json if session.as_json else print_fields)(
        {
            **outcome(proof),
            "signer": transaction.signer.hex(),
            "kind": Kind(transaction.kind).name.lower(),
            "size": len(transaction.raw),
        }
    )


@client_command()
def receipt(
    session: Session,
    id: str,
    key: Annotated[
        str | None, typer.Argument(help="The record to prove, if the transaction wrote several.")
    ] = None,
    wait: Wait = False,
) -> None:
    """Print a receipt, in JSON: the proof that a transaction committed, and of what it wrote."""
    with session.connect() as client:
        if wait:
            client.wait(id)
        proof = client.prove(id, key) or _unknown(id)
        print(proof.to_json().decode(), end="", flush=True)
        client.forget(proof.id)


@app.command()
def verify(
    receipt: Path,
    genesis: Annotated[
        Path | None, typer.Option(metavar="F", help="Default: DIR/genesis.json.")
    ] = None,
    file: Annotated[
        Path | None,
        typer.Option(metavar="DOCUMENT", help="Also check that it wrote exactly this file."),
    ] = None,
    home: Home = DEFAULT_HOME,
    as_json: AsJson = False,
) -> None:
    """Check a receipt offline, with genesis alone, and that it proves a given file."""
    from bbext_chain import Genesis
    from bbext_client import Receipt
    from bbext_client.home import GENESIS, read_document, read_validator_history

    try:
        chain = read_document(genesis or home / GENESIS, Genesis.parse)
        known = read_validator_history(genesis.parent if genesis else home, chain)
        proof = read_document(receipt, Receipt.parse)
    except ValueError as error:
        fail(str(error))
    try:
        proof.verify(chain, known)
        if file:
            with file.open("rb") as document:
                proved: Proved | None = proof.verify_file(chain, document)
        else:
            proved = proof.record.proved if proof.record else None
    except ValueError as error:
        fail(f"{receipt} is not valid{f' for {file}' if file else ''}: {error}")
    except OSError as error:
        fail(f"cannot read {file}: {error.strerror}")
    fields = proved._asdict() if proved else {}
    if proved and proved.form == "deleted":
        del fields["sha256"]
    if as_json:
        print_json(outcome(proof) | fields)
    else:
        say(
            f"Valid: transaction {proof.id} is in block {proof.height} of chain {chain.name}, "
            f"with the result {proof.code}."
        )
        if proved:
            print_fields({**fields, "time": proof.time} | ({"file": file} if file else {}))


def _committed(client: "Client", id: str, wait: bool) -> "Receipt":
    return (client.wait(id) if wait else client.receipt(id)) or _unknown(id)


def _unknown(id: str) -> NoReturn:
    fail(f"there is no transaction {id}: no node that answered knows it")
