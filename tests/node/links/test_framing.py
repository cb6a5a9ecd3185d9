from random import Random

import pytest

from bbext_node.links.framing import (
    HEARTBEAT,
    PIECE_BYTES,
    SMALL_FRAME_BYTES,
    FramingError,
    Packer,
    Unpacker,
)


def test_frames_survive_any_cutting_of_the_stream(seed):
    random = Random(seed)
    sizes = [0, 1, SMALL_FRAME_BYTES, SMALL_FRAME_BYTES + 1, PIECE_BYTES, 2 * PIECE_BYTES + 1]
    frames = [random.randbytes(random.choice(sizes)) for _ in range(40)]
    packer, stream = Packer(), b""
    for frame in frames:
        packer.add(frame)
        if random.random() < 0.5:
            stream += packer.take() + HEARTBEAT
    stream += b"".join(iter(packer.take, b""))
    assert packer.queued == 0

    unpacker, received, at = Unpacker(max(sizes)), [], 0
    while at < len(stream):
        step = random.choice([1, 3, 5, 1000, 100_000])
        received += map(bytes, unpacker.feed(stream[at : at + step]))
        at += step

    def by_lane(frames):
        return sorted(frames, key=lambda frame: len(frame) > SMALL_FRAME_BYTES)

    assert by_lane(received) == by_lane(frames)


def test_a_vote_overtakes_a_large_frame():
    packer, unpacker = Packer(), Unpacker(10**7)
    packer.add(bytes(10**7))
    assert list(unpacker.feed(packer.take())) == []
    packer.add(b"vote")
    assert list(unpacker.feed(packer.take())) == [b"vote"]


def test_an_oversized_frame_is_refused_before_it_is_held():
    packer, unpacker = Packer(), Unpacker(PIECE_BYTES + 10)
    packer.add(bytes(PIECE_BYTES + 11))
    assert list(unpacker.feed(packer.take())) == []
    with pytest.raises(FramingError):
        list(unpacker.feed(packer.take()[:4]))
