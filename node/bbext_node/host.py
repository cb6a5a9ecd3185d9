"""All that a plugin may import from the node. `make lint` holds the built-in plugin to this.

A plugin subclasses `Hosted`, and gives the node an `Executor` and perhaps a `Listener`. The other
names are for the routes that it serves there, behind the node's own limits.
"""

from bbext_node.address import Address, is_loopback
from bbext_node.api.http.budgets import SMALL_REPLY_BYTES, Budgets, Share
from bbext_node.api.http.connection import IDLE_SECONDS, TRANSFER_SECONDS
from bbext_node.api.http.wire import PIECE_BYTES, Wire
from bbext_node.api.replies import STATUS_OF_CODE, bytes_reply, error_reply
from bbext_node.api.transactions import MAX_BATCH_TRANSACTIONS, read_body
from bbext_node.chain.chain import Chain
from bbext_node.chain.hosted import Executor, Guest, Hosted, Listener, Verdict
from bbext_node.home.folder import CONFIG, DATA, NodeHome
from bbext_node.node import Node
from bbext_node.wakeup import Wakeup

__all__ = [
    "CONFIG",
    "DATA",
    "IDLE_SECONDS",
    "MAX_BATCH_TRANSACTIONS",
    "PIECE_BYTES",
    "SMALL_REPLY_BYTES",
    "STATUS_OF_CODE",
    "TRANSFER_SECONDS",
    "Address",
    "Budgets",
    "Chain",
    "Executor",
    "Guest",
    "Hosted",
    "Listener",
    "Node",
    "NodeHome",
    "Share",
    "Verdict",
    "Wakeup",
    "Wire",
    "bytes_reply",
    "error_reply",
    "is_loopback",
    "read_body",
]
