"""How a model is minimised.

It imports `lipopt.local` and compiled programs, and knows no expression node. Begin with `loop.py`, which is
the paper's Algorithm 1. `sampled`, `convex` and `sqp` are its sources of directions, `verdict` examines where
they stop, and `attempts` puts them together. docs/contributing.md says what each file owns.
"""
