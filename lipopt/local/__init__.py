"""A compiled program and a point, to the local model: Jacobians, kinks and curvature.

It imports the compiler and the ops, and knows no atom and no solver. Begin with `model.py`.
"""
