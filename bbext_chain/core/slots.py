"""What an extension protocol may assume of its oracles."""

from collections.abc import Callable

from bbext_chain.core.committee import Context, PartyId
from bbext_chain.core.machine import Machine

ShortBroadcast = Callable[[Context, PartyId], Machine[bytes, bytes]]
"""Builds an asynchronous reliable broadcast of at most 128 bytes from the given sender, t < n/3.

Honest parties output at most once, and the same value. If one does, all do, even if that one
stops listening right after. An honest sender's input is that value.
"""

BinaryAgreement = Callable[[Context], Machine[bool, bool]]
"""Builds an asynchronous agreement on one bit, t < n/3.

Honest parties output at most once, and the same bit, which is an honest party's input. They all
output once each has had an input or has output. An input after the output does no harm.
"""

ShortAgreement = Callable[[Context], Machine[bytes, bytes | None]]
"""Builds an asynchronous agreement on at most 128 bytes, t < n/3.

Once all honest parties have input, they output the same thing: their input if it was the same at
all of them, and otherwise some value or None.
"""
