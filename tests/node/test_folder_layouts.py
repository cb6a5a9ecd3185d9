"""Copies, links and stray files in a node's folder: each works, or is refused with the way out."""

import errno
import os
import shutil
from pathlib import Path

import pytest

from bbext_node.home.folder import BODIES, DATA, DATABASE, JOURNAL, SEALED_BODIES, NodeHome
from bbext_node.node import open_node
from bbext_storage import log
from bbext_storage.bodies import Record
from bbext_storage.errors import StorageError
from bbext_storage.folder import SET_ASIDE
from tests.harness import make_chain

PARTS = (DATA, DATABASE, JOURNAL, BODIES, SEALED_BODIES)
VALUE = os.urandom(40_000)


@pytest.fixture(scope="module")
def chain(tmp_path_factory):
    return make_chain(tmp_path_factory.mktemp("layouts") / "chain", accumulator="merkle")


@pytest.fixture
def folder(chain, tmp_path, monkeypatch):
    monkeypatch.setattr(log, "SEGMENT_BYTES", 1)
    return shutil.copytree(chain / "node0", tmp_path / "node")


def start(folder):
    return open_node(NodeHome.load(folder))


def write_segment(node):
    """Write a segment that is half waste. Return the place of the rest, and a way to seal it."""
    bodies = node.chain.bodies
    bodies.append(Record.FETCHED, VALUE[::-1])
    place = bodies.append(Record.FETCHED, VALUE)
    bodies.sync()

    def seal():
        bodies.append(Record.FETCHED, b"next")
        bodies.sync()
        bodies.seal_unpinned(lambda _: [(place.offset, place.offset + place.size)])

    return place, seal


def contents(folder):
    return sorted(path.read_bytes() for path in folder.rglob("*") if path.is_file())


@pytest.mark.parametrize(("part", "link"), [*((p, os.symlink) for p in PARTS), (DATABASE, os.link)])
async def test_two_nodes_cannot_share_any_part(chain, folder, tmp_path, part, link):
    other = shutil.copytree(chain / "node1", tmp_path / "other")
    with start(folder):
        (other / part).parent.mkdir(parents=True, exist_ok=True)
        link(folder / part, other / part)
        with pytest.raises(StorageError, match=f"other/{part} is in use"), start(other):
            pass


@pytest.mark.parametrize("part", PARTS)
async def test_a_part_may_lie_behind_a_link_that_leads_somewhere(folder, tmp_path, part):
    with start(folder):
        pass
    (folder / part).rename(tmp_path / "unmounted")
    (folder / part).symlink_to(tmp_path / "disk")
    with pytest.raises(StorageError, match="which is not there; mount"), start(folder):
        pass
    (tmp_path / "unmounted").rename(tmp_path / "disk")
    with start(folder) as node:
        place, seal = write_segment(node)
        seal()
        assert node.chain.bodies.read(place) == VALUE
        node.parts.check()
        (tmp_path / "disk").rename(tmp_path / "moved")
        with pytest.raises(StorageError, match="moved or replaced under the running node"):
            node.parts.check()


@pytest.mark.parametrize("shorter", ["open", "sealed"])
async def test_of_two_copies_of_a_segment_the_shorter_is_set_aside(folder, shorter):
    with start(folder) as node:
        place, _ = write_segment(node)
    (opened,) = (folder / BODIES).glob("*.log")
    sealed = Path(shutil.copy(opened, folder / SEALED_BODIES / f"{place.segment:012}.body"))
    os.truncate(short := opened if shorter == "open" else sealed, 1000)
    before = contents(folder / BODIES)
    with start(folder) as node:
        assert node.chain.bodies.read(place) == VALUE
        assert write_segment(node)[0].segment > place.segment
    assert (short.parent / SET_ASIDE / short.name).stat().st_size == 1000
    assert set(before) < set(contents(folder / BODIES))


async def test_a_start_without_the_database_frees_nothing(folder):
    with start(folder) as node:
        write_segment(node), write_segment(node)
    (folder / DATABASE).unlink()
    before = contents(folder / BODIES)
    with start(folder):
        pass
    assert contents(folder / BODIES) == before


async def test_a_snapshot_by_hard_links_keeps_its_segments(folder, tmp_path):
    with start(folder) as node:
        _, seal = write_segment(node)
        snapshot = shutil.copytree(folder / BODIES, tmp_path / "snapshot", copy_function=os.link)
        before = contents(snapshot)
        seal()
    assert contents(snapshot) == before


@pytest.mark.parametrize("trouble", ["another disk", "removed"])
async def test_a_segment_that_cannot_be_renamed_is_sealed_by_a_copy(folder, monkeypatch, trouble):
    def rename(source, target):
        if Path(source).parent != Path(target).parent:
            raise OSError(errno.EXDEV, "Invalid cross-device link")
        os.replace(source, target)

    with start(folder) as node:
        place, seal = write_segment(node)
        if trouble == "removed":
            next((folder / BODIES).glob("*.log")).unlink()
        else:
            monkeypatch.setattr(Path, "rename", rename)
        seal()
    (sealed,) = (folder / SEALED_BODIES).iterdir()
    assert sealed.read_bytes()[place.offset :] == VALUE
    assert len(list((folder / BODIES).glob("*.log"))) == 1


async def test_stray_files_are_left_alone(folder):
    with start(folder) as node:
        place, seal = write_segment(node)
        name = next((folder / BODIES).glob("*.log")).name
        seal()
    stem = name.removesuffix(".log")
    names = [".DS_Store", f"._{name}", f".{name}.Xy3z9q", f"{name}~", f"{stem} (copy).log"]
    names += ["000000000001 (copy).body", "chain.db.bak", ".nfs0001"]
    strays = [folder / part / name for part in (".", DATA, *PARTS[2:]) for name in names]
    for path in strays:
        (path.parent / "lost+found").mkdir(0, exist_ok=True)
        path.write_bytes(b"stray")
    with start(folder) as node:
        assert (node.chain.bodies.read(place), node.warnings()) == (VALUE, [])
    assert all(path.read_bytes() == b"stray" for path in strays)


async def test_a_file_in_the_place_of_a_folder_is_named(folder):
    (folder / DATA).touch()
    with pytest.raises(StorageError, match=r"data: Not a dir.* move it away"), start(folder):
        pass


async def test_a_journal_removed_under_the_node_takes_no_more_votes(folder):
    with start(folder) as node:
        journal = node._stores.journal
        journal.record(1, b"vote")
        journal.sync()
        next((folder / JOURNAL).iterdir()).unlink()
        with pytest.raises(StorageError, match="under the running node"):
            journal.record(1, b"another")
