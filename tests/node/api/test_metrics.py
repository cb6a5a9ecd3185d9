from bbext_chain.ledger.genesis import MIB
from tests.harness import wait_until
from tests.node.api.rig import first_node


def test_metrics_follow_a_chain_of_four(tmp_path):
    with first_node(tmp_path, 4) as api:
        batch = [api.author.put(f"k{i}", bytes(MIB)) for i in range(3)]
        size = sum(len(tx.raw) for tx in batch)
        api.submit_batch(batch, 0.2)
        waiting = api.metrics()
        assert (waiting["bbext_mempool_transactions"], waiting["bbext_mempool_bytes"]) == (3, size)
        assert waiting["bbext_height"] == waiting["bbext_voting"] == 0
        assert waiting["bbext_api_replies_total", "202"] == 1

        api.cluster.start([1, 2])
        assert api.submit_batch(batch).status_code == 200
        done = api.metrics()
        assert done["bbext_height"] == done["bbext_committed_blocks_total"] == api.height()
        assert (done["bbext_voting"], done["bbext_mempool_bytes"]) == (1, 0)
        assert done["bbext_committed_transactions_total"] == 3
        assert done["bbext_committed_bytes_total"] == size
        assert done["bbext_lower_bound_bytes_total"] == size * 3 / 4
        assert done["bbext_commit_latency_seconds_count"] == 1
        assert done["bbext_commit_latency_seconds_sum"] >= 0.2
        assert [done["bbext_peer_connected", peer] for peer in "123"] == [1, 1, 0]
        assert sum(done["bbext_peer_sent_bytes_total", peer] for peer in "12") > size
        assert done["bbext_peer_received_bytes_total", "1"] > 0
        assert done["bbext_peer_sent_bytes_total", "3"] == 0
        assert done["bbext_fsync_seconds_count"] > waiting["bbext_fsync_seconds_count"] > 0
        assert done["process_resident_memory_bytes"] > 10 * MIB
        wait_until(lambda: ("bbext_peer_round_trip_seconds", "1") in api.metrics())
        assert abs(api.metrics()["bbext_peer_clock_offset_seconds", "1"]) < 60
        assert ("bbext_peer_clock_offset_seconds", "3") not in done
        status = api.get("/v1/status").json()
        first, second, absent = (peer["problem"] for peer in status["peers"])
        # The machine that runs this test may really be short of space.
        warnings = [text for text in status["warnings"] if not text.startswith("the disk of")]
        assert (first, second, warnings) == (None, None, [])
        assert absent.startswith(f"node 3 at {api.cluster.configs[3].peers.listen} is not reach")

        api.cluster.kill([1])
        wait_until(lambda: api.metrics()["bbext_peer_connected", "1"] == 0)
