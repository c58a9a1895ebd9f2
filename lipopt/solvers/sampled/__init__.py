"""The paper's direction, from a bundle of subgradients sampled near the point.

It needs no local model. Begin with `source.py`; `stages.py` adds the scales and the radii of "auto".
"""
