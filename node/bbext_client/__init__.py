"""The client of a bbext chain. It trusts genesis, and no single node.

The names here are supported for good. Every other module is private.
"""

from importlib import import_module
from typing import TYPE_CHECKING

from bbext_chain.ledger.receipt import Receipt
from bbext_client.answers import Block, Record, Result, Version
from bbext_client.errors import ClientError, Conflict, Failed, Pending, Refused, Unavailable

if TYPE_CHECKING:
    from bbext_client.blocking import Client
    from bbext_client.client import AsyncClient
else:

    def __getattr__(name):
        # Validators and offline checks use this package too, and have no need of an HTTP stack.
        if module := {"Client": "blocking", "AsyncClient": "client"}.get(name):
            return getattr(import_module(f"{__name__}.{module}"), name)
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")


__all__ = [
    "AsyncClient",
    "Block",
    "Client",
    "ClientError",
    "Conflict",
    "Failed",
    "Pending",
    "Receipt",
    "Record",
    "Refused",
    "Result",
    "Unavailable",
    "Version",
]
