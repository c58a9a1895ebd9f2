"""A mixed-integer LP by HiGHS. SciPy's copy of it can print to standard output, so this calls highspy."""

from typing import NamedTuple

import highspy
import numpy as np

from lipopt._matrices import Array, Matrix

# The limits on the search. Past either, the answer proves nothing.
MAX_NODES, MAX_SECONDS = 5000, 1.0


class Least(NamedTuple):
    x: Array | None  # a point whose value is below the level, if one was found
    is_proved: bool  # whether there is none


def below(
    level: float,
    cost: Array,
    rows: Matrix,
    limits: tuple[Array, Array],
    bounds: Array,
    binaries: int,
    seconds: float,
) -> Least:
    """Look for cost @ x < level, with rows @ x and x within their limits. The last unknowns are binary."""
    highs, (height, width) = highspy.Highs(), rows.shape
    options = {"output_flag": False, "mip_max_nodes": MAX_NODES, "time_limit": min(seconds, MAX_SECONDS)}
    # Any clear descent will do. These programs are small, so heuristics would cost more than the search.
    options |= {"mip_rel_gap": 0.9, "mip_abs_gap": -level / 2, "mip_heuristic_effort": 0.0}
    options |= {
        f"mip_heuristic_run_{name}": False
        for name in ("feasibility_jump", "rins", "rens", "root_reduced_cost")
    }
    for name, value in options.items():
        highs.setOptionValue(name, value)
    integers = (np.arange(width) >= width - binaries).astype(np.int32)
    starts, columns = rows.indptr.astype(np.int32), rows.indices.astype(np.int32)
    layout, sense = int(highspy.MatrixFormat.kRowwise), int(highspy.ObjSense.kMinimize)
    highs.passModel(
        width,
        height,
        rows.nnz,
        layout,
        sense,
        0.0,
        cost,
        *bounds,
        *limits,
        starts,
        columns,
        rows.data,
        integers,
    )
    highs.run()
    solution = highs.getSolution()
    if solution.value_valid and cost @ (x := np.array(solution.col_value)) < level:
        return Least(x, False)
    return Least(None, highs.getModelStatus() == highspy.HighsModelStatus.kOptimal)
