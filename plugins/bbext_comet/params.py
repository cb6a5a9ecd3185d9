"""The bounds that CometBFT sets on consensus parameters, in genesis and in updates."""

from bbext_comet import blocks, keys, times
from bbext_comet.schema import Message

EVIDENCE_BYTES = "evidence.max_bytes"


def faults(params: Message, validators: int) -> dict[str, str]:
    """A sentence for each field that is out of bounds, by the field's name."""
    block, evidence, types = params.block, params.evidence, params.validator.pub_key_types
    most = blocks.LARGEST_BLOCK_BYTES if block.max_bytes == -1 else block.max_bytes
    known = [kind.name for kind in keys.TYPES]
    found = {}

    def require(holds: bool, field: str, value: object, rule: str) -> None:
        if not holds:
            found[field] = f"`{field}` of {value} {rule}"

    has_room = blocks.room_for_txs(params, validators) > 0
    require(has_room, "block.max_bytes", most, "leaves no room for transactions")
    require(most <= blocks.LARGEST_BLOCK_BYTES, "block.max_bytes", most, "is over 100 MiB")
    require(block.max_gas >= -1, "block.max_gas", block.max_gas, "is below -1")
    count, duration = evidence.max_age_num_blocks, times.of_message(evidence.max_age_duration)
    require(count > 0, "evidence.max_age_num_blocks", count, "is not above 0")
    require(duration > 0, "evidence.max_age_duration", duration, "is not above 0")
    size = evidence.max_bytes
    require(0 <= size <= most, EVIDENCE_BYTES, size, "is not between 0 and `block.max_bytes`")
    rule = f"must name one or more of {', '.join(known)}, and no others"
    require(bool(types) and set(types) <= set(known), "validator.pub_key_types", list(types), rule)
    start = params.abci.vote_extensions_enable_height
    require(start >= 0, "abci.vote_extensions_enable_height", start, "is below 0")
    return found


def fault_of_update(before: Message, after: Message, height: int, validators: int) -> str | None:
    """Why the block at `height` may not make this change.

    A fault that the parameters already have does not count, since the Cosmos SDK sends them again
    in every block.
    """
    if after == before:
        return None
    old = faults(before, validators)
    for field, fault in faults(after, validators).items():
        if field not in old:
            return fault
    was, now = (params.abci.vote_extensions_enable_height for params in (before, after))
    if was != now and 0 < was <= height:
        return f"`abci.vote_extensions_enable_height` has been reached at {was}, and cannot change"
    if was != now and 0 < now <= height:
        return f"`abci.vote_extensions_enable_height` of {now} is not a future height"
    return None
