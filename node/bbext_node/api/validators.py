"""Routes that show the validators, the changes that led to them, and those that are proposed."""

from typing import Any

import msgspec
from msgspec.structs import asdict, replace
from starlette.requests import Request
from starlette.responses import Response
from starlette.routing import Route

from bbext_chain.ledger import council, rights
from bbext_chain.ledger.council import DkgSession, Proposal
from bbext_chain.ledger.genesis import MIB
from bbext_node.api.parameters import in_turn, node_of, number
from bbext_node.api.replies import json_reply

_PAGE_BYTES = MIB


@in_turn
def show(request: Request) -> Response:
    chain, addresses = node_of(request).chain, node_of(request).directory
    validator_set, dkg_session = chain.epochs.current, council.dkg_session(chain.store)
    members = [
        replace(m, address=m.address or str(addresses.address(m))) for m in validator_set.members
    ]
    return json_reply(
        {
            "number": validator_set.number,
            "start": validator_set.start,
            "quorum": validator_set.committee.quorum,
            "validators": members,
            "admins": sorted(key.hex() for key in rights.admins(chain.genesis, chain.store)),
            "proposals": list(map(_proposed, council.proposals(chain.store))),
            "preparation": dkg_session and _prepared(dkg_session),
        }
    )


@in_turn
def changes(request: Request) -> Response:
    """A node that is catching up may know more of them than it has blocks for."""
    validator_history, after = node_of(request).chain.epochs.history, number(request, "after", 0)
    page, size = [], 0
    for change, validator_set in zip(
        validator_history.changes[after:],
        validator_history.validator_sets[after + 1 :],
        strict=True,
    ):
        if size >= _PAGE_BYTES:
            break
        fields = {"number": validator_set.number, "start": validator_set.start, "change": change}
        page.append(msgspec.Raw(msgspec.json.encode(fields)))
        size += len(page[-1])
    end = after + len(page)
    return json_reply(
        {"changes": page, "next": end if end < len(validator_history.changes) else None}
    )


def _proposed(proposal: Proposal) -> dict[str, Any]:
    admins = None if proposal.admins is None else [key.hex() for key in proposal.admins]
    return {**asdict(proposal), "id": proposal.id.hex(), "admins": admins}


def _prepared(dkg_session: DkgSession) -> dict[str, Any]:
    fields = asdict(dkg_session)
    return {**fields, "id": dkg_session.id.hex(), "acknowledged": sorted(dkg_session.acknowledged)}


ROUTES = [Route("/v1/validators", show), Route("/v1/validators/changes", changes)]
