"""The broadcasts of HoneyBadgerMPC and adkg, under the names that they have there."""

from bbext_honeybadger._broadcasts import DEFAULT

__all__ = ["optqrbc", "reliablebroadcast"]

optqrbc = DEFAULT.aio_optqrbc
reliablebroadcast = DEFAULT.aio_reliablebroadcast
