"""The simulator's protocol `lanes`: real nodes that order their clients' writes.

`scenario` joins it to the simulator, and hands each case to a `worker` process. There `run` plays
and judges it, with faulty nodes from `adversaries` and link delays from `schedules`.
"""
