"""The source for any other model that can be linearised: sequential quadratic programming that keeps kinks.

`source.py` holds five parts, each in its own file: `penalty`, `hessian`, `damping`, `forcing` and `cuts`. A
part never changes: its methods, such as `after` for a step, return the next one.
Begin with `source.py`.
"""
