"""What peers have sent for heights that this node has not opened yet, and their block votes."""

from collections import Counter
from dataclasses import dataclass, field

from bbext_node import frames
from bbext_node.validator.height import packet_cost


@dataclass
class Mail:
    """What has come for one height."""

    packets: dict[tuple[int, int], frames.Packet] = field(default_factory=dict)
    entered: dict[int, bytes] = field(default_factory=dict)
    votes: dict[int, bytes | None] = field(default_factory=dict)
    """By peer. A vote becomes None once it has been checked."""
    _cost: Counter[int] = field(default_factory=Counter)

    def hold(self, peer: int, packet: frames.Packet, budget: int) -> bool:
        """Keep a packet for later. Return False if the peer has used up its budget."""
        if (peer, packet.serial) not in self.packets:
            if self._cost[peer] + packet_cost(packet) > budget:
                return False
            self._cost[peer] += packet_cost(packet)
            self.packets[peer, packet.serial] = packet
        return True
