# Alerts for bbext nodes. `bbext status` at the node gives the cause and the way out.

groups:
  - name: bbext
    rules:
      - alert: BbextNodeDown
        expr: up{job="bbext"} == 0
        for: 1m
        labels: {severity: critical}
        annotations:
          summary: Prometheus cannot reach the node.
      - alert: BbextNoQuorum
        expr: bbext_warnings{kind="no-quorum"} > 0
        for: 1m
        labels: {severity: critical}
        annotations:
          summary: The node reaches too few validators for a block.
      - alert: BbextChainStuck
        expr: min_over_time(bbext_mempool_transactions[5m]) > 0 and changes(bbext_height[5m]) == 0
        for: 1m
        labels: {severity: critical}
        annotations:
          summary: Transactions have waited for five minutes, and no block has come.
      - alert: BbextApplicationDown
        expr: bbext_warnings{kind="application"} > 0
        for: 2m
        labels: {severity: critical}
        annotations:
          summary: The node's application cannot run blocks.
      - alert: BbextVotesLost
        expr: bbext_warnings{kind="lost-votes"} > 0
        for: 5m
        labels: {severity: critical}
        annotations:
          summary: The node has lost votes, and the chain does not get past them.
      - alert: BbextBlocksStayDamaged
        expr: bbext_damaged_blocks > 0
        for: 10m
        labels: {severity: critical}
        annotations:
          summary: The node cannot heal a damaged block.
      - alert: BbextBlocksHealed
        expr: increase(bbext_healed_blocks_total[1h]) > 0
        labels: {severity: warning}
        annotations:
          summary: The node has had to heal blocks, so check its disk.
      - alert: BbextDiskLow
        expr: bbext_warnings{kind="disk-space"} > 0
        for: 5m
        labels: {severity: warning}
        annotations:
          summary: A disk of the node is nearly full.
      - alert: BbextDiskFillsUp
        expr: predict_linear(bbext_disk_free_bytes[6h], 86400) < 0
        for: 1h
        labels: {severity: warning}
        annotations:
          summary: At this rate, a disk of the node is full within a day.
      - alert: BbextInodesLow
        expr: bbext_warnings{kind="inodes"} > 0
        for: 5m
        labels: {severity: warning}
        annotations:
          summary: A disk of the node has few inodes left.
      - alert: BbextDescriptorsLow
        expr: bbext_warnings{kind="descriptors"} > 0
        for: 5m
        labels: {severity: warning}
        annotations:
          summary: The node has few descriptors left.
      - alert: BbextBehind
        expr: bbext_warnings{kind="behind"} > 0
        for: 10m
        labels: {severity: warning}
        annotations:
          summary: The node stays far behind its peers.
      - alert: BbextClockWrong
        expr: bbext_warnings{kind="clock"} > 0
        for: 5m
        labels: {severity: warning}
        annotations:
          summary: A clock is off, or the last block is dated in the future.
      - alert: BbextLinkTrouble
        expr: bbext_warnings{kind="links"} > 0
        for: 5m
        labels: {severity: warning}
        annotations:
          summary: The node warns of its links.
      - alert: BbextPeerDown
        expr: bbext_peer_connected == 0
        for: 5m
        labels: {severity: warning}
        annotations:
          summary: The node has no link to a validator.
      - alert: BbextPeerFaulty
        expr: bbext_peer_faults_total > 0
        labels: {severity: warning}
        annotations:
          summary: A validator has done what no honest node does.
      - alert: BbextDiskSlow
        expr: rate(bbext_fsync_seconds_sum[5m]) / rate(bbext_fsync_seconds_count[5m]) > 0.25
        for: 10m
        labels: {severity: warning}
        annotations:
          summary: The node's syncs are slow, and every vote waits for one.
