"""Drop-in reliable broadcast for HoneyBadgerBFT, Dumbo, HoneyBadgerMPC and other async ledgers.

The functions here use the default settings. `Broadcasts(...)` makes the same ones with others.
"""

from bbext_honeybadger import aio
from bbext_honeybadger._broadcasts import DEFAULT, Broadcasts

__all__ = [
    "Broadcasts",
    "aio",
    "broadcast",
    "install",
    "provablereliablebroadcast",
    "reliablebroadcast",
]

broadcast = DEFAULT.broadcast
install = DEFAULT.install
provablereliablebroadcast = DEFAULT.provablereliablebroadcast
reliablebroadcast = DEFAULT.reliablebroadcast
