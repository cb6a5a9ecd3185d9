"""What a node runs while it is one of an epoch's validators. A follower has none of it.

Data and order travel apart, so the links stay busy while the validators vote.

Data. The `batcher` cuts the mempool into batches, and `lanes` sends them to every other validator.
There the `verifier` checks a batch, puts it in the `batch_store`, and has `lanes` sign for it. A
quorum of those signatures makes an entry: a short proof that the batch can be had.

Order. The `replica` runs one `height` at a time. The `pacemaker` says when to open it, and when its
timers fire. The height's engine decides on entries, and the `builder` collects their batches and
executes them. The replica signs the header, and a quorum of those votes is the block's certificate.
`Replica.next_block` returns that block to `Node.on_commit`.

Safety rests on three rules.

1. Nothing is promised before it is on disk. A batch is synced before it is signed for, and the
   journal before any packet or vote leaves. So a validator that restarts never contradicts itself.
2. A validator without a journal votes in no height that it may have entered (`recovery`).
3. A block is committed only with a certificate on the very header that this node has computed.

Timers and budgets affect only cost and latency, and `bbext_node.tuning` has their numbers.

Between epochs, `dkg` makes the next validators' shared keys, and `handoff` saves the transactions
that the old ones had not ordered. These two last as long as the node does.
"""
