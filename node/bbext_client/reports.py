"""The results that are dicts. Keys and ids are in hex, and times are microseconds since 1970."""

from typing import Any, NotRequired, TypedDict


class MempoolStatus(TypedDict):
    transactions: int
    bytes: int


class Bandwidth(TypedDict):
    """The chain's traffic over its lower bound, from the reports of this many `nodes`."""

    ratio: float | None
    nodes: int


class PeerStatus(TypedDict):
    node: int
    connected: bool
    problem: NotRequired[str | None]
    known_rules: NotRequired[int | None]
    height: int | None
    faults: dict[str, int]
    bytes_sent: int
    bytes_received: int


class Status(TypedDict):
    """A node's account of itself. A newer node may add fields, and they are passed on."""

    chain_id: str
    name: str
    node: int | None
    nodes: int
    validator_changes: int
    engine: str
    mode: str
    accumulator: str
    app: str
    app_info: Any
    app_settings: NotRequired[dict[str, Any]]
    rules: int
    known_rules: int
    height: int
    hash: str
    time: int
    transactions: int
    voting: bool
    mempool: MempoolStatus
    refused_handshakes: int
    warnings: list[str]
    bandwidth: Bandwidth
    peers: list[PeerStatus]


class Validator(TypedDict):
    """`certificate` is its TLS certificate, `address` is for its peers and `api` for clients."""

    key: str
    certificate: str
    address: str
    api: str


class Proposal(TypedDict):
    """`members` and `admins` are None where the proposal leaves them as they are."""

    id: str
    proposer: int
    approvals: list[int]
    members: list[Validator] | None
    admins: list[str] | None


class Preparation(TypedDict):
    """The key generation of an approved change. Its numbers are places in `members`."""

    id: str
    members: list[Validator]
    dealers: list[int]
    multipliers: list[int]
    barred: list[int]
    acknowledged: list[int]


class Validators(TypedDict):
    """The validators after `number` changes, from the block at `start` on."""

    number: int
    start: int
    quorum: int
    validators: list[Validator]
    admins: list[str]
    proposals: list[Proposal]
    preparation: Preparation | None


class Access(TypedDict):
    """What a key may do. A writer with no `prefixes` may write every record."""

    key: str
    read: bool
    write: bool
    admin: bool
    prefixes: list[str]
    validator: bool
    known: bool
