"""Routes that show the validators, the changes that led to them, and those that are proposed."""

from typing import Any

import msgspec
from msgspec.structs import asdict, replace
from starlette.requests import Request
from starlette.responses import Response
from starlette.routing import Route

from bbext_chain.ledger import council, rights
from bbext_chain.ledger.council import Preparation, Proposal
from bbext_chain.ledger.genesis import MIB
from bbext_node.api.parameters import in_turn, node_of, number
from bbext_node.api.replies import json_reply

_PAGE_BYTES = MIB


@in_turn
def show(request: Request) -> Response:
    chain, addresses = node_of(request).chain, node_of(request).directory
    roster, preparation = chain.roster, council.preparation(chain.store)
    members = [replace(m, address=m.address or str(addresses.address(m))) for m in roster.members]
    return json_reply(
        {
            "number": roster.number,
            "start": roster.start,
            "quorum": roster.committee.quorum,
            "validators": members,
            "admins": sorted(key.hex() for key in rights.admins(chain.genesis, chain.store)),
            "proposals": list(map(_proposed, council.proposals(chain.store))),
            "preparation": preparation and _prepared(preparation),
        }
    )


@in_turn
def changes(request: Request) -> Response:
    """A node that is catching up may know more of them than it has blocks for."""
    succession, after = node_of(request).chain.succession, number(request, "after", 0)
    page, size = [], 0
    for change, roster in zip(
        succession.changes[after:], succession.rosters[after + 1 :], strict=True
    ):
        if size >= _PAGE_BYTES:
            break
        fields = {"number": roster.number, "start": roster.start, "change": change}
        page.append(msgspec.Raw(msgspec.json.encode(fields)))
        size += len(page[-1])
    end = after + len(page)
    return json_reply({"changes": page, "next": end if end < len(succession.changes) else None})


def _proposed(proposal: Proposal) -> dict[str, Any]:
    admins = None if proposal.admins is None else [key.hex() for key in proposal.admins]
    return {**asdict(proposal), "id": proposal.id.hex(), "admins": admins}


def _prepared(preparation: Preparation) -> dict[str, Any]:
    fields = asdict(preparation)
    return {**fields, "id": preparation.id.hex(), "acknowledged": sorted(preparation.acknowledged)}


ROUTES = [Route("/v1/validators", show), Route("/v1/validators/changes", changes)]
