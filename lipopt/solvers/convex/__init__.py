"""The source for a convex model that is its own QP or cone program: solve it, certify the answer, refine it.

Begin with `source.py`.
"""
