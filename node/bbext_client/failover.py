"""Putting one question to nodes of which some are down, slow or lying.

Nodes are asked one by one. The next is asked as soon as the last has failed, or has been silent
for a while; the silent one is not cut off, so a slow node can still be first to answer. A refusal
counts once more nodes have made it than can be faulty, or when no other node is left. A
proxy's refusal counts only then, since another node may have no such proxy.
"""

from collections import Counter
from collections.abc import Awaitable, Callable, Iterable
from typing import Generic, TypeVar

import anyio

from bbext_chain.core.limits import Backoff
from bbext_client.directory import Directory
from bbext_client.errors import Refused, Unavailable
from bbext_client.remote import Remote
from bbext_client.transport_errors import Barred, Busy, Down, NotServing, TransportError, Untrusted

T = TypeVar("T")

PATIENCE_SECONDS = 1.0
"""The silence after which the next node is asked too: a few round trips across the world."""

_FIRST_PAUSE_SECONDS = 0.1
"""Before a node that is down or busy is asked again. A person hardly notices it."""
_LONGEST_PAUSE_SECONDS = 1.0
"""A node that comes back is found within a second, and gets one request a second until then."""
_NAMED_TROUBLES = 4
"""The most causes in one error message: every node of the usual chain, and still readable."""


class Nodes:
    """The directory's nodes, with those that have answered lately in front."""

    def __init__(self, directory: Directory, timeout: float, order: Iterable[Remote] = ()) -> None:
        self.directory = directory
        self.timeout = timeout
        self._order = list(order)

    @property
    def witnesses(self) -> int:
        return self.directory.witnesses

    @property
    def remotes(self) -> list[Remote]:
        current = dict.fromkeys(self.directory.remotes)
        if current.keys() != set(self._order):
            self._order = [*dict.fromkeys(r for r in self._order if r in current) | current]
        return self._order

    async def ask(
        self,
        question: Callable[[Remote], Awaitable[T]],
        *,
        enough: Callable[[list[T]], bool] = bool,
        insist: Callable[[], bool] = lambda: False,
        patience: float = PATIENCE_SECONDS,
        deadline: float | None = None,
    ) -> list[T]:
        """At least one answer: `enough` of them, or as many as can be had.

        While `insist` holds, nodes that are down are tried until the time is up.
        """
        if deadline is None:
            deadline = anyio.current_time() + self.timeout
        while True:
            inquiry = _Inquiry(self, question, enough, insist, deadline)
            await inquiry.run(min(patience, self.timeout / (self.witnesses + 1)))
            self._order = sorted(self.remotes, key=lambda remote: remote not in inquiry.answers)
            if inquiry.has_enough or not inquiry.is_outdated or anyio.current_time() >= deadline:
                return inquiry.outcome()

    async def read(
        self,
        question: Callable[[Remote], Awaitable[T]],
        *,
        enough: Callable[[list[T]], bool] = bool,
        patience: float = PATIENCE_SECONDS,
    ) -> list[T]:
        """As `ask`, in the queue of reads. A question must not call this, or it could deadlock."""
        async with self.directory.queues.get().reads.timed_place(self.timeout) as deadline:
            return await self.ask(question, enough=enough, patience=patience, deadline=deadline)


class _Inquiry(Generic[T]):
    def __init__(
        self,
        nodes: Nodes,
        question: Callable[[Remote], Awaitable[T]],
        enough: Callable[[list[T]], bool],
        insist: Callable[[], bool],
        deadline: float,
    ) -> None:
        self.answers: dict[Remote, T] = {}
        self._directory = nodes.directory
        self._listed = nodes.directory.remotes
        self._remotes = nodes.remotes
        self._witnesses = nodes.witnesses
        self._timeout = nodes.timeout
        self._question = question
        self._enough = enough
        self._insist = insist
        self._refusals: dict[Remote, Refused] = {}
        self._troubles: dict[Remote, TransportError] = {}
        self._mistake: Exception | None = None
        self._all_asked = False
        self._scope = anyio.CancelScope(deadline=deadline)

    @property
    def has_enough(self) -> bool:
        return bool(self.answers) and self._enough(list(self.answers.values()))

    @property
    def is_outdated(self) -> bool:
        """Whether the validators have changed meanwhile, so that there are others to ask."""
        return self._directory.remotes != self._listed

    async def run(self, patience: float) -> None:
        with self._directory.until_closed(self._scope):
            async with anyio.create_task_group() as tasks:
                for remote in self._remotes:
                    heard = anyio.Event()
                    tasks.start_soon(self._consult, remote, heard)
                    with anyio.move_on_after(patience):
                        await heard.wait()
                    if self._scope.cancel_called:
                        return
                self._all_asked = True
                self._stop_if_decided()

    def outcome(self) -> list[T]:
        if self._mistake:
            raise self._mistake
        if not self.has_enough:
            self._directory.require_open()
        if self.answers:
            return list(self.answers.values())
        code, count = self._commonest_refusal()
        if count >= self._witnesses or (count and not self._insist()):
            raise next(refusal for refusal in self._refusals.values() if refusal.code == code)
        for trouble in self._troubles.values():
            if isinstance(trouble, Barred) and not self._insist():
                raise trouble.refusal
        causes = [str(self._troubles[r]) for r in self._remotes if r in self._troubles]
        causes += [f"{r.name} refused: {refusal}" for r, refusal in self._refusals.items()]
        silent = [r for r in self._remotes if r not in self._troubles and r not in self._refusals]
        if silent:
            who = silent[0].name if len(silent) == 1 else f"{len(silent)} nodes"
            causes.insert(0, f"{who} gave no result in {self._timeout:g} s")
        elif len(causes) > 1 and all(
            isinstance(down := self._troubles.get(r), Down) and not down.reached
            for r in self._remotes
        ):
            distinct: dict[str, str] = {}
            for route, cause in zip((r.route for r in self._remotes), causes, strict=True):
                distinct.setdefault(cause.replace(route.who, "").replace(route.address, ""), cause)
            named = "; ".join(list(distinct.values())[:_NAMED_TROUBLES])
            raise Unavailable(f"all {len(causes)} nodes are out of reach: {named}")
        raise Unavailable("; ".join(causes[:_NAMED_TROUBLES]))

    async def _consult(self, remote: Remote, heard: anyio.Event) -> None:
        backoff = Backoff(_FIRST_PAUSE_SECONDS, _LONGEST_PAUSE_SECONDS)
        while True:
            try:
                self.answers[remote] = await self._put_to(remote)
            except Refused as refusal:
                self._refusals[remote] = refusal
            except TransportError as trouble:
                self._troubles[remote] = trouble
            except Exception as mistake:
                # It is raised by itself later, where the task group would wrap it.
                self._mistake = mistake
            if remote in self.answers or remote in self._refusals:
                self._troubles.pop(remote, None)
            self._stop_if_decided()
            heard.set()
            last = self._troubles.get(remote)
            if not isinstance(last, Down | Busy):
                return
            await anyio.sleep(max(backoff.next(), last.seconds if isinstance(last, Busy) else 0))

    async def _put_to(self, remote: Remote) -> T:
        known = self._directory.validator_history.newest
        try:
            return await self._question(remote)
        except NotServing:
            await self._directory.try_to_learn(remote)
            raise
        except Untrusted:
            await self._directory.learn_from_stranger(remote)
            if self._directory.validator_history.newest is known:
                raise
        return await self._question(remote)

    def _stop_if_decided(self) -> None:
        failed = sum(not isinstance(trouble, Busy) for trouble in self._troubles.values())
        exhausted = len(self.answers) + len(self._refusals) + failed == len(self._remotes)
        if (
            self._mistake
            or self.has_enough
            or self.is_outdated
            or (self._all_asked and len(self.answers) >= self._witnesses)
            or self._commonest_refusal()[1] >= self._witnesses
            or (exhausted and not self._insist())
        ):
            self._scope.cancel()

    def _commonest_refusal(self) -> tuple[str, int]:
        codes = Counter(refusal.code for refusal in self._refusals.values())
        return codes.most_common(1)[0] if codes else ("", 0)
