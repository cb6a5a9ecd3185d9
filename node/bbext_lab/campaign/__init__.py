"""The campaign of whole nodes: real nodes under random faults, judged by the security promises.

A seed gives a `setting`: a chain, its unreliable nodes, and the kinds of event that may happen. The
`schedule` then runs real nodes on the in-memory network, in a `world` that restarts them and plays
their clients. It fires `events` in storms, often at some stage of a change of validators
(`governance`). An `adversary` steers the faulty nodes, which are real too, and makes up bytes by
`forgery`. Then the faults stop. `promises` and `footprint` judge what the nodes have done.

No event aims at a known weakness. `determinism` makes the seed fix every byte, `shortcuts` makes a
schedule cheap, and `workers` runs many in child processes.
"""
