"""Runs an instance on gevent. It lingers in a greenlet of its own."""

from collections.abc import Callable
from functools import partial
from typing import Any

from bbext_honeybadger._instance import Instance, Send, Start, log

try:
    import gevent
except ModuleNotFoundError as error:
    raise ModuleNotFoundError(
        'this broadcast runs on gevent; install it with "pip install bbext-chain[gevent]"'
    ) from error


def run(
    start: Start,
    input: Callable[[], object] | None,
    receive: Callable[[], object],
    send: Send,
    linger: float,
) -> Any:
    instance = start(send, _call_later)
    helper = None
    try:
        if instance.leads:
            if not callable(input):
                raise TypeError("the leader's input must be a function that returns the value")
            instance.input(input())
        while instance.result is None:
            instance.receive(receive())
        if linger and instance.needed:
            helper = gevent.spawn(_serve, instance, receive, linger)
            # A link runs even if the greenlet is killed before it starts.
            helper.link(lambda _: instance.close())
        return instance.result
    finally:
        if helper is None:
            instance.close()


def _serve(instance: Instance, receive: Callable[[], object], linger: float) -> None:
    try:
        with gevent.Timeout(linger, False):
            while instance.needed:
                instance.receive(receive())
    except Exception as error:
        log.info("%s closes early: %r", instance, error)


def _call_later(seconds: float, call: Callable[[], None]) -> Callable[[], object]:
    return partial(gevent.spawn_later(seconds, call).kill, block=False)
