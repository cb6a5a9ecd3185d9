from contextlib import closing

from prometheus_client import CollectorRegistry

from bbext_node.api.disk_metrics import DiskMetrics
from bbext_storage import syncs
from bbext_storage.log import SegmentLog
from tests.storage.rig import Writer


def test_slow_syncs_are_counted_and_named_once_a_minute(monkeypatch, caplog, tmp_path):
    monkeypatch.setattr(syncs, "TIMES", syncs.SyncTimes())
    (registry := CollectorRegistry()).register(DiskMetrics())
    syncs.TIMES.add(tmp_path, 0, 0.5)
    assert not caplog.records
    for started in range(0, 100, 2):
        syncs.TIMES.add(tmp_path, started, started + 2)
    assert [f"{tmp_path} took 2.0 s" in message for message in caplog.messages] == [True, True]
    assert registry.get_sample_value("bbext_fsync_seconds_bucket", {"le": "1.0"}) == 1
    assert registry.get_sample_value("bbext_fsync_seconds_count") == 51
    assert registry.get_sample_value("bbext_fsync_seconds_sum") == 100.5


def test_logs_folders_and_commits_are_timed(folder, monkeypatch):
    with closing(Writer(folder)) as writer, closing(SegmentLog(folder / "log")) as log:
        paths = []
        monkeypatch.setattr(syncs.TIMES, "add", lambda path, *_: paths.append(path))
        log.append(b"record")
        log.sync()
        writer.put("key", b"value")
    assert [path.suffix or path.name for path in paths] == ["log", ".log", ".db"]
