"""HoneyBadgerMPC's broadcast, under the name that it has there."""

from bbext_honeybadger._broadcasts import DEFAULT

__all__ = ["reliablebroadcast"]

reliablebroadcast = DEFAULT.aio_reliablebroadcast
