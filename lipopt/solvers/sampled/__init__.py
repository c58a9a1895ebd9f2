"""The paper's direction, from a bundle of subgradients sampled near the point.

It imports the loop's parts and `qp`, and needs nothing of a model but its oracle. Begin with `source.py`.
"""
