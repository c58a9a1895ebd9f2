"""What a model is. It knows no solver and no local model.

At the ground are `ops`, the primitives, and `node.py`, the plain graph. `compiler`, `display` and
`subdifferential` read nodes. On top are `expression.py` and `atoms`, which users write, and which need each
other. Begin with `node.py`.
"""

# An expression's operators call the atoms, which build expressions. Loading this module first settles that.
from lipopt.expr import expression  # noqa: F401
