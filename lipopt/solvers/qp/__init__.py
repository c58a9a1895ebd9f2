"""Who solves the direction QP, and how well. Every answer is judged by its own KKT residuals.

It works on matrices alone, and imports nothing else of the solvers. Begin with `form.py`, then `routing.py`.
"""
