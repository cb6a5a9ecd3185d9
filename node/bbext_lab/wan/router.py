"""The process that carries packets: `python -m ... DELAY LOSS GRAIN ADDRESS=DESCRIPTOR...`.

A packet queues for its sender's uplink, may be lost, and arrives after the delay. Packets are read
and written in bursts, which keeps this cheap, but each is queued, counted and lost on its own.
A receiver acknowledges a burst once, and is charged as if it had done so for every second packet.

Each line of stdin is a command, and is answered with the IP bytes that the uplinks have carried:
`rate HOST BYTES_PER_SECOND`, `cut HOST`, `heal HOST` or `count`. The end of stdin ends the process.
"""

import os
import select
import socket
import sys
import time
from collections import deque
from contextlib import suppress
from itertools import groupby
from math import inf
from random import random

from bbext_lab.wan import bursts

QUEUE_SECONDS = 0.1

_QUIET_GRAIN_SECONDS = 0.0005
_READS_IN_A_ROUND = 64


class Host:
    def __init__(self, device: int) -> None:
        self.device = device
        self.rate = inf
        self.is_cut = False
        self.free_at = 0.0
        self.last_burst_from: dict[Host, int] = {}
        self.under_way: deque[tuple[float, Host, bytes, int]] = deque()


class Router:
    def __init__(self, delay: float, loss: float, grain: float, hosts: dict[bytes, Host]) -> None:
        self._delay, self._loss, self._by_address = delay, loss, hosts
        self._hosts = list(hosts.values())
        self._grain = grain
        self._carried = 0
        self._busy_until = 0.0

    def run(self) -> None:
        by_device = {host.device: host for host in self._hosts}
        descriptors, woke = [sys.stdin.fileno(), *by_device], 0.0
        while True:
            due = self._deliver()
            # Waking costs more than a packet does, so under load work is left to gather.
            grain = self._grain if woke < self._busy_until else _QUIET_GRAIN_SECONDS
            if (rest := woke + grain - time.monotonic()) > 0:
                time.sleep(rest)
            wait = None if due == inf else max(due - time.monotonic(), 0)
            readable = select.select(descriptors, [], [], wait)[0]
            woke = time.monotonic()
            for descriptor in readable:
                if descriptor in by_device:
                    self._read(by_device[descriptor])
                elif command := sys.stdin.readline().split():
                    self._obey(command)
                else:
                    return

    def _obey(self, command: list[str]) -> None:
        match command:
            case ["rate", host, rate]:
                self._hosts[int(host)].rate = float(rate)
            case ["cut" | "heal" as verb, host]:
                self._hosts[int(host)].is_cut = verb == "cut"
        print(self._carried, flush=True)

    def _read(self, sender: Host) -> None:
        now = time.monotonic()
        for _ in range(_READS_IN_A_ROUND):
            try:
                burst = os.read(sender.device, bursts.VIRTIO.size + 2**16)
            except BlockingIOError:
                return
            receiver = self._by_address.get(bursts.destination(burst) or b"")
            if receiver and not (sender.is_cut or receiver.is_cut):
                self._send(sender, receiver, burst, now)

    def _send(self, sender: Host, receiver: Host, burst: bytes, now: float) -> None:
        sizes, answered = bursts.wire_sizes(burst), sender.last_burst_from.pop(receiver, 0)
        if len(sizes) > 2:
            self._busy_until = now + 2 * self._grain
        if answered > 2 and bursts.is_bare_tcp(burst):
            sizes = [sizes[0] * answered // 2]
        free_at, survives = max(sender.free_at, now), []
        for size in sizes:
            if free_at - now > QUEUE_SECONDS:
                break
            free_at += size / sender.rate
            self._carried += size
            survives.append(random() >= self._loss)
        sender.free_at, first = free_at, 0
        for alive, run in groupby(survives):
            end = first + len(list(run))
            if alive:
                packets = burst if end - first == len(sizes) else bursts.part(burst, first, end)
                sender.under_way.append((free_at + self._delay, receiver, packets, end - first))
            first = end

    def _deliver(self) -> float:
        """Hand over all that is due, and return when more will be."""
        now, soonest = time.monotonic(), inf
        for host in self._hosts:
            queue = host.under_way
            while queue and queue[0][0] <= now:
                _, receiver, burst, packets = queue.popleft()
                receiver.last_burst_from[host] = packets
                os.write(receiver.device, burst)
            if queue:
                soonest = min(soonest, queue[0][0])
        return soonest


if __name__ == "__main__":
    # A real network does not wait for the hosts' processors.
    with suppress(PermissionError):
        os.sched_setscheduler(0, os.SCHED_FIFO, os.sched_param(1))
    delay, loss, grain = map(float, sys.argv[1:4])
    pairs = (word.split("=") for word in sys.argv[4:])
    devices = {socket.inet_aton(address): Host(int(device)) for address, device in pairs}
    with suppress(BrokenPipeError):
        Router(delay, loss, grain, devices).run()
