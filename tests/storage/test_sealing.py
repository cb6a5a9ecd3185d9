"""Finished segments of the body files leave the log, and keep only what rows name."""

import os
from contextlib import closing

from bbext_storage import bodies as bodies_module
from bbext_storage import log
from bbext_storage.bodies import Bodies, BodyFiles, Record

SIZE = 100_000


def test_holes_come_only_once_no_start_can_read_their_segments_as_a_log(tmp_path, monkeypatch):
    monkeypatch.setattr(log, "SEGMENT_BYTES", SIZE)
    events, free = [], bodies_module._free
    with closing(BodyFiles(tmp_path)) as files, closing(Bodies(files)) as bodies:
        assert not list(bodies.recover())
        values, named = [os.urandom(SIZE) for _ in range(5)], []
        for value in values:
            bodies.append(Record.ACCEPTED, os.urandom(SIZE))
            named.append(bodies.append(Record.ACCEPTED, value))
            bodies.sync()
        first, pinned, third, unnamed, newest = (place.segment for place in named)
        spans = {place.segment: [(place.offset, place.offset + SIZE)] for place in named}
        bodies.pins[pinned] += 1

        def sync_folder(folder):
            events.append((folder, len(os.listdir(tmp_path / "sealed"))))

        monkeypatch.setattr(bodies_module, "sync_folder", sync_folder)
        monkeypatch.setattr(bodies_module, "_free", lambda s: (events.append("holes"), free(s)))
        bodies.seal_unpinned((spans | {unnamed: []}).get)

    assert events == [(tmp_path / "sealed", 2), (tmp_path, 2), "holes"]
    with closing(BodyFiles(tmp_path)) as files, closing(Bodies(files)) as bodies:
        assert {place.segment for _, place, _ in bodies.recover()} == {pinned, newest}
        assert sorted((tmp_path / "sealed").iterdir()) == [*map(files.sealed_path, (first, third))]
        del named[3], values[3]
        assert list(map(bodies.read, named)) == values
