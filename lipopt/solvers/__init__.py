"""How a model is minimised.

It imports `lipopt.local` and compiled programs, and knows no expression node. Begin with `loop.py`, which is
the paper's Algorithm 1. `sampled` and `structured` are its two sources of directions, `qp` solves their QPs,
`verdict` and `checks.py` check a stop, and `auto.py` puts them together.
"""
