"""What a model is: nodes, atoms, compiling and derivatives. Internal: use the names in `lipopt`."""

# An expression's operators call the atoms, which build expressions. Loading this module first settles that.
from lipopt.expr import expression  # noqa: F401
