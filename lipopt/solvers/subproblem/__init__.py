"""The direction QP of a local model, and the stopping test on its answer. `convex` and `sqp` both use it.

It holds no state between steps. Begin with `solving.py`, and then `solved.py`.
"""
