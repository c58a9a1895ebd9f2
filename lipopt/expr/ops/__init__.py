"""The primitives that every atom is made of, each with its value, slopes, ties and curvature.

They work on arrays, and import nothing else of `lipopt.expr`. Begin with `base.py`.
"""
