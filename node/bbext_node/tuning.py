"""The chosen numbers of lanes, consensus and sync. They affect cost and latency, never safety.

Numbers on which all nodes must agree are rules, and stand in `bbext_chain`.
"""

from bbext_chain.ledger.genesis import MIB

# Batches.

WINDOW_BYTES = 16 * MIB
"""What an author has under way, from sending to commit, unless one transaction is larger. It fills
200 Mbit/s for as long as a block takes on a wide-area link."""
UNCERTIFIED_BYTES = 8 * MIB
"""The part of the window that may lack a certificate, and so may still lie in peers' memory."""
BATCH_TRANSACTIONS = 4096
"""Peers refuse a batch with more, since each transaction costs them a signature check."""
LEAST_BATCH_BYTES = MIB
BATCH_SECONDS = 0.3
"""A full batch is what the lane sends in this time, and at least `LEAST_BATCH_BYTES`. Each batch
costs a commitment, signatures and a sync, which counts on fast links."""
RATE_SECONDS = 0.7
"""The span over which the lane's rate is averaged: a few batches."""
PARTIAL_BATCHES = 16
"""How many batches that are not full may await certificates in all lanes together, and at least two
in each. Beyond its share, a lane lets the next one grow, as each batch costs every node a sync."""
INLINE_BATCHES = 8
"""How many inline batches an author has under way at most: what one block takes from it."""
LINK_BACKLOG_SECONDS, LEAST_LINK_BACKLOG_BYTES = 0.1, 64 * 1024
"""A link has room when less waits on it than the lane sends in this time. That is enough to accept
and encode the next batch, and each new write waits behind it."""
FAIR_QUEUE_BYTES = 32 * MIB
"""Requests that wait in memory to be accepted: more than one client's pipeline holds."""
ADMISSION_SECONDS = 3.0
"""How long a request that asks for no wait may stay in the fair queue. Clients allow for more."""
FAR_SECONDS, OVERHEARING_NODES = 0.02, 8
"""From this round trip on, leaders propose early, and up to this many validators send their vouches
to everyone. Otherwise the added messages take longer than the delay that they save."""
RELAYED_BYTES = 128 * 1024
"""Below this, a second hop takes longer than sending the batch to everyone."""
BUSY_BYTES, LOAD_SECONDS = RELAYED_BYTES, 2.0
"""A peer that has sent so much in about this time needs its uplink, and is a poor relay."""
LINK_POLL_SECONDS = (0.002, 0.02)
"""The least and the most time between two looks at whether the links have room for a batch."""
SLOW_LINK_SECONDS = 1.0
"""The longest that a batch waits for the slowest links, once a quorum's have room."""
HOPELESS_BATCHES = 4
"""A late peer with so many batches queued gets less than half of the lane's rate, and is not waited
for. Fewer can pile up while TCP recovers from a burst of losses."""
LEAST_LANE_WAIT_SECONDS = 0.05
"""What a lane's timer adds to two round trips, for a peer's sync to disk."""
RETRANSMIT_SECONDS = 2.0
"""The pause before a lane that stands still repeats itself. It outlasts a usual batch."""
STREAM_SPREAD = 2**20
"""The range of the random part of a stream's number, which sets it apart from forgotten ones."""

# Verifying and keeping batches.

DEFERRED_TRANSACTIONS = 128
"""A batch with fewer is verified at once, which costs less than the risk of a late signature."""
CHECK_SECONDS, LONGEST_CHECK_SECONDS = 0.001, 0.5
"""How long a deferring node expects the others to take for each transaction, and for a batch."""
MUTED_SECONDS = 0.5
"""How long a lane is ignored after a proven fault, so a liar costs two checks a second."""
PARSED_BYTES = 2 * MIB
"""Batches up to this total stay parsed in memory, which saves small ones a read from disk."""
OLD_SEGMENTS = 32
"""A batch that waits this long is moved, or one small batch could keep a whole segment open."""

# Heights.

HEIGHTS_AHEAD = 2
"""A node takes frames for this many heights after its last block. It is part of the protocol."""
WORK_SECONDS, WORK_SECONDS_PER_NODE = 0.01, 0.005
"""What an answer takes beyond the round trip: each node's work, which grows with their number."""
GRACE_ANSWERS, PATIENCE_ANSWERS, LEADER_ANSWERS, OTHER_ANSWERS = 1.0, 2.0, 2.5, 4.0
"""The length of each kind of timer, in answers. A leader must first hear of the height and of its
entries, and then be heard."""
TIMEOUT_DOUBLINGS = 8
"""Timers double each time that all n leaders have failed, until they outlast any real delay."""
RECHECK_SECONDS = 0.01
"""After a pause of this process, what peers sent in the meantime is read before a timer fires."""
FOLLOW_SECONDS = 1.0
"""How long a node with no work waits before it follows fewer than t + 1 peers into a height."""
EMPTY_BLOCKS_AT_ONCE = 4
"""A few empty blocks can happen by chance. After more, work waits up to `FOLLOW_SECONDS`."""
SLOW_LEADER_WAITS = 1.5
SKIPPED_TURNS = 8
"""A leader whose height took this many of its timeouts gets no time in its next turns."""
UNANIMITY_HEIGHTS = 8
"""After waiting in vain for all n votes, a node takes the quorum's path at once for this long."""
FAULTS_BEFORE_MUTING = 3
"""A peer with this many faults in a height is not heard in it, so it cannot fill the journal."""
STRAGGLER_SECONDS = 1.0
"""A node without a journal waits this long for the last t peers, who may know of its votes."""

# Sync and forwarding.

REPLY_BYTES = 4 * MIB
"""A reply of blocks ends after this much, which bounds the memory at both ends."""
LEAST_REPLY_COST = 256 * 1024
"""What even an empty reply counts against a peer's rate, so that requests are bounded too."""
REST_PER_SERVING = 2
"""Small transactions cost time rather than bytes, so one peer gets a third of a node's at most."""
BACKLOG_POLL_SECONDS = 0.02
"""The time between two looks at whether a link has room for the next reply."""
STALL_SECONDS = 2.0
"""A peer that sends nothing for this long has stalled, and another is asked for the blocks."""
SOURCE_SECONDS = 4.0
"""How long a node fetches from one peer before it tries the next, which may be faster."""
SOURCE_RETRY_SECONDS = 1.0
"""The pause before a peer that has stalled or lied is asked again."""
PLACES_PER_WASTE = 10
"""How far a second of waste moves a peer back in line. It then gets a tenth of the time."""
CHANGES_BYTES = MIB
FORWARD_BYTES = MIB
"""A frame of changes, or of forwarded transactions, ends after this much."""
SLOWEST_BYTES_PER_SECOND = 64 * 1024
"""Forwarding gives up on a peer whose link is slower than this."""
PEER_POLL_SECONDS = 0.1
"""The time between two looks at the peers, while forwarding or leaving."""
FULL_MEMPOOL_SECONDS = 1.0
"""The pause before transactions are offered to a full mempool again."""
ORPHAN_SECONDS, ORPHAN_AFTER_GAP_SECONDS = 5.0, 30.0
"""How long an orphan waits for its author to send it again, and behind a gap for other holders."""

# Key generation.

DKG_STAGGER_SECONDS = 1.0
"""How long each member has to multiply the powers before the next one tries too. It covers the
work and a commit, and a wrong guess only wastes a contribution."""
DKG_RESEND_SECONDS = 10.0
"""Far longer than a commit takes, so that only motions which were lost are handed in again."""
DKG_NEAR_BLOCKS = 16
"""A node this close to the others has caught up. One that follows a busy chain trails by a few."""
DKG_POLL_SECONDS = 0.25
"""How often a node that cannot vote yet looks again, since an idle chain does not wake it."""


def rest_after(seconds: float) -> float:
    """Return the pause after work that a faulty peer could ask for without end.

    That leaves the peer a fifth of a node's time, and no pause holds up an honest one for long.
    """
    return min(4 * seconds, 1.0)
