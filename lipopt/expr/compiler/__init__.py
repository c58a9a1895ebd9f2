"""Nodes to a flat program, and its sweeps.

It imports the nodes and the ops, and knows no atom. Begin with `program.py`.

`flatten` compiles, by way of `items` (the distinct nodes), `schedule` (which of them run together) and
`substitute` (the linear map between them). A sweep applies that map through `wiring` and `gather`, runs time
loops through `recursion` and `scalar`, and ends in `ties` if pieces meet.
"""
