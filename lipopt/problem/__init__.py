"""Where a model meets a solver: lowering, the start, one solve or many, and the report.

It is the only package that knows both expressions and solvers. Begin with `Problem.solve` in `problem.py`.
"""

from lipopt.problem.problem import Maximize, Minimize, Problem, minimize

__all__ = ["Maximize", "Minimize", "Problem", "minimize"]
