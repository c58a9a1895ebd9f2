"""Nodes to a flat program, and its sweeps.

It imports the nodes and the ops, and knows no atom. Begin with `program.py`.
"""
