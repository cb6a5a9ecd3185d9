import errno
import fcntl
import os
from contextlib import closing
from random import Random

import pytest

from bbext_storage import bodies as bodies_module
from bbext_storage import direct
from bbext_storage.bodies import Bodies, BodyFiles, Record
from bbext_storage.errors import StorageError
from tests.storage.rig import file_size_limit

LARGE = 200_000


@pytest.fixture
def direct_writes(monkeypatch):
    """The size of each write that asked for direct I/O."""
    sizes, write = [], os.write

    def noted(file, data):
        if fcntl.fcntl(file, fcntl.F_GETFL) & os.O_DIRECT:
            sizes.append(len(data))
        return write(file, data)

    monkeypatch.setattr(os, "write", noted)
    return sizes


@pytest.fixture
def bodies(tmp_path):
    with closing(Bodies(BodyFiles(tmp_path))) as bodies:
        assert not list(bodies.recover())
        yield bodies


def add(bodies, data):
    place = bodies.append(Record.ACCEPTED, data)
    bodies.hold(place, data)
    bodies.sync()
    return place


@pytest.mark.parametrize("disk", ["willing", "refusing", "short"])
def test_parts_of_any_size_at_any_offset_arrive_in_order(tmp_path, monkeypatch, disk):
    write, random, expected = os.write, Random(1), b""

    def awkward(file, data):
        if disk == "refusing":
            raise OSError(errno.EINVAL, "Invalid argument")
        return write(file, data[:4096] if disk == "short" else data)

    monkeypatch.setattr(os, "write", awkward)
    monkeypatch.setattr(direct, "_STAGE_BYTES", 4 * direct._BLOCK_BYTES)
    writer = direct.DirectWriter()
    with (tmp_path / "file").open("ab") as file:
        for _ in range(60):
            to_boundary = -len(expected) % 4096
            sizes = [0, 1, to_boundary, to_boundary + 4096, 16384, random.randrange(50_000)]
            parts = [random.randbytes(random.choice(sizes)) for _ in range(random.randint(1, 3))]
            writer.append(file.fileno(), len(expected), parts)
            expected += b"".join(parts)
    assert (tmp_path / "file").read_bytes() == expected


def test_only_what_memory_holds_is_written_past_the_cache(bodies, direct_writes, monkeypatch):
    monkeypatch.setattr(bodies_module, "HELD_BYTES", 2 * LARGE)
    values = [Random(i).randbytes(LARGE) for i in range(4)]
    add(bodies, bytes(20_000))
    assert not direct_writes
    places = [add(bodies, value) for value in values[:3]]
    assert [bodies.read(p) is v for p, v in zip(places, values, strict=False)] == [1, 1, 0]
    assert 0 < sum(direct_writes) <= 2 * LARGE
    bodies.release(places)
    places.append(add(bodies, values[3]))
    assert [bodies.read(p) is v for p, v in zip(places, values, strict=True)] == [0, 0, 0, 1]
    assert list(map(bodies.read, places)) == values


def test_a_direct_write_that_fills_the_disk_fails_and_loses_nothing_older(tmp_path, bodies):
    first = Random(0).randbytes(LARGE)
    add(bodies, first)
    with file_size_limit(LARGE + 100_000), pytest.raises(StorageError):
        add(bodies, bytes(LARGE))
    with closing(Bodies(BodyFiles(tmp_path))) as reopened:
        assert [data for _, _, data in reopened.recover()] == [first]
