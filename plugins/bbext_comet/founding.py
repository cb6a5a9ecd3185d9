"""What a new chain needs in order to run an ABCI application."""

import base64
import json
import time
from collections.abc import Sequence
from functools import partial
from hashlib import sha256
from pathlib import Path
from typing import Any

from bbext_client.home import read_document
from bbext_comet import blocks, times
from bbext_comet.application import DIGEST
from bbext_comet.genesis import CometGenesis
from bbext_comet.keys import ED25519
from bbext_comet.settings import Settings

_USUAL_PORT, _USUAL_STEP = 26657, 10


def genesis_file(given: Path | None, name: str, keys: Sequence[bytes]) -> bytes:
    """The file `given`, once checked, or a new one with these validators and no state."""
    if given is not None:
        return read_document(given, partial(_checked, validators=len(keys)))
    validators = [
        {
            "address": blocks.address_of(key).hex().upper(),
            "pub_key": {"type": ED25519.json_name, "value": base64.b64encode(key).decode()},
            "power": str(blocks.POWER),
            "name": f"node{node}",
        }
        for node, key in enumerate(keys)
    ]
    now = times.to_text(time.time_ns() // times.SECOND * times.SECOND)
    document = {"genesis_time": now, "chain_id": name, "validators": validators}
    return json.dumps(document, indent=2).encode() + b"\n"


def options(file: bytes) -> dict[str, Any]:
    return {DIGEST: sha256(file).hexdigest()}


def settings(place: int, first_port: int | None, block_interval: float) -> dict[str, Any]:
    """For the node at that `place` among those of its host. Without a `first_port`, the first node
    gets CometBFT's own ports."""
    port = _USUAL_PORT + _USUAL_STEP * place if first_port is None else first_port + 2 * place
    table = {
        "proxy_app": f"tcp://127.0.0.1:{port + 1}",
        "rpc_laddr": f"tcp://127.0.0.1:{port}",
        "block_interval": block_interval,
    }
    Settings.of(table)
    return table


def _checked(data: bytes, validators: int) -> bytes:
    CometGenesis.parse(data).require_valid(validators)
    return data
