"""The client of a bbext chain. It trusts genesis, and no single node.

The names here are supported for good. Every other module is private.
"""

from importlib import import_module
from typing import TYPE_CHECKING

from bbext_chain.ledger.block import InvalidBlock
from bbext_chain.ledger.documents import DocumentError
from bbext_chain.ledger.genesis import Genesis
from bbext_chain.ledger.receipt import Receipt
from bbext_chain.ledger.record_proofs import Proved, RecordProof
from bbext_chain.ledger.transaction import Rejected, Transaction
from bbext_client.answers import Block, Record, Result, Version
from bbext_client.errors import ClientError, Conflict, Failed, Pending, Refused, Unavailable
from bbext_client.reports import (
    Access,
    Bandwidth,
    MempoolStatus,
    PeerStatus,
    Preparation,
    Proposal,
    Status,
    Validator,
    Validators,
)

if TYPE_CHECKING:
    from bbext_client.blocking import Client
    from bbext_client.client import AsyncClient
    from bbext_client.export_file import Exported
    from bbext_client.folders import Copied, Incomplete
    from bbext_client.uploads import Unreadable
else:
    # Validators and offline checks use this package too, and have no need of an HTTP stack.
    _LOADED_LATE = {
        "AsyncClient": "client",
        "Client": "blocking",
        "Copied": "folders",
        "Exported": "export_file",
        "Incomplete": "folders",
        "Unreadable": "uploads",
    }

    def __getattr__(name):
        if module := _LOADED_LATE.get(name):
            return getattr(import_module(f"{__name__}.{module}"), name)
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")

    def __dir__():
        return [*globals(), *_LOADED_LATE]


__all__ = [
    "Access",
    "AsyncClient",
    "Bandwidth",
    "Block",
    "Client",
    "ClientError",
    "Conflict",
    "Copied",
    "DocumentError",
    "Exported",
    "Failed",
    "Genesis",
    "Incomplete",
    "InvalidBlock",
    "MempoolStatus",
    "PeerStatus",
    "Pending",
    "Preparation",
    "Proposal",
    "Proved",
    "Receipt",
    "Record",
    "RecordProof",
    "Refused",
    "Rejected",
    "Result",
    "Status",
    "Transaction",
    "Unavailable",
    "Unreadable",
    "Validator",
    "Validators",
    "Version",
]
