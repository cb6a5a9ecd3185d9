"""Proposals in words. It loads nothing heavy, since any client may list them."""

from collections.abc import Collection, Iterator, Mapping, Sequence
from typing import Any

State = Mapping[str, Any]
"""As `Client.validators` gives it."""


def describe(
    state: State, members: Sequence[Mapping[str, Any]] | None, admins: Collection[str] | None
) -> Iterator[str]:
    """How these validators and admins differ from the chain's. None stands for no change."""
    if members is not None:
        before = {member["key"]: index for index, member in enumerate(state["validators"])}
        after = {member["key"] for member in members}
        yield from (f"remove validator {i}, {key}" for key, i in before.items() if key not in after)
        for member in members:
            place = f"{member['address']} and {member['api']}"
            if (index := before.get(member["key"])) is None:
                yield f"add validator {member['key']} at {place}"
            elif member["api"] and member != state["validators"][index]:
                yield f"move validator {index} to {place}"
        n, t = len(members), (len(members) - 1) // 3
        whom = "1 validator" if n == 1 else f"{n} validators"
        yield f"make a new coin and accumulator key for {whom}, of which {t} may be faulty"
    if admins is not None:
        yield from (f"remove admin {key}" for key in state["admins"] if key not in admins)
        yield from (f"add admin {key}" for key in admins if key not in state["admins"])


def standing(state: State, proposal: str) -> str:
    for found in state["proposals"]:
        if found["id"] == proposal:
            lacking = state["quorum"] - len(found["approvals"])
            voters = ", ".join(f"validator {index}" for index in found["approvals"])
            return (
                f"Approved by {voters}. It needs {lacking} more "
                f"to run: bbext validators approve {proposal} --home NODE_DIR"
            )
    if (preparation := state["preparation"]) and preparation["id"] == proposal:
        members = enumerate(preparation["members"])
        late = [
            m["address"] or m["key"][:8] for i, m in members if i not in preparation["acknowledged"]
        ]
        return (
            "It has enough approvals, and takes effect once the new validators have their keys. "
            f"Every newcomer must be running. Not ready yet: {', '.join(late) or 'nobody'}."
        )
    return 'It has enough approvals; "bbext validators list" shows the result.'
