"""`method="global"`: Algorithm 1 finds points, and SCIP's branch and bound proves how good they are.

Begin with `search`. It has `translate` write the program as a scalar `graph` of `functions`, and
`formulation` turn that into constraints. `scip` runs SCIP on them in a `worker` process, which `branching`
follows. `points` polishes what comes back, on the continuous model of `holding`, and `gap` compares it with
the bound, which `overflow` may lower. The local methods import none of this.
"""

from lipopt.solvers.global_search.search import Unknowns, minimise_globally
from lipopt.solvers.global_search.translate import Unwritable

__all__ = ["Unknowns", "Unwritable", "minimise_globally"]
