"""Four parties broadcast 1 MiB the way HoneyBadgerBFT calls it. Needs the `gevent` extra."""

import os
import pickle
from functools import partial

import gevent
from gevent.queue import Queue

from bbext_honeybadger import reliablebroadcast

N, F, LEADER = 4, 1, 0

proposal = os.urandom(2**20)
inboxes = [Queue() for _ in range(N)]
sizes: list[int] = []


def send(source: int, target: int, message: object) -> None:
    data = pickle.dumps(message)
    sizes.append(len(data))
    inboxes[target].put((source, pickle.loads(data)))


def party(me: int) -> None:
    propose = (lambda: proposal) if me == LEADER else None
    value = reliablebroadcast("demo", me, N, F, LEADER, propose, inboxes[me].get, partial(send, me))
    assert value == proposal
    print(f"party {me} delivered {len(value):,} bytes")


gevent.joinall([gevent.spawn(party, me) for me in range(N)], raise_error=True)
gevent.wait()  # Instances go on for a moment after they return.
print(f"sent {sum(sizes) / ((N - 1) * len(proposal)):.2f} times the least possible")
