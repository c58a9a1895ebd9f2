"""The script that runs SCIP. It imports nothing of lipopt.

It reads one pickled job from standard input, and writes pickled reports to standard output as it goes:
("point", values), ("bound", value, nodes), and last ("end", SCIP's status). It ends when its input closes.
"""

import os
import pickle
import signal
import sys
import threading
from typing import Any, BinaryIO

# A bound is reported again after this many nodes, even if it has not moved.
REPORT_NODES = 1000


def _exit_with_parent() -> None:
    os.read(0, 1)
    os._exit(0)


def _build(scip: Any, model: Any, job: dict[str, Any]) -> dict[int, Any]:
    """Write the formulation into the model, and return SCIP's expression for each atom."""
    atoms = {
        number: model.addVar(
            lb=low, ub=high, vtype="C" if not integer else "B" if (low, high) == (0, 1) else "I"
        )
        for number, (low, high, integer) in job["variables"].items()
    }

    def expression(form: tuple[dict[int, float], float]) -> Any:
        terms, constant = form
        linear = scip.quicksum(c * atoms[number] for number, c in terms.items() if number in job["variables"])
        curved = [c * atoms[number] for number, c in terms.items() if number in job["formulas"]]
        while len(curved) > 1:  # in pairs, since each addition copies its terms
            curved = [sum(curved[k + 1 : k + 2], curved[k]) for k in range(0, len(curved), 2)]
        return sum(curved, linear + constant)

    for number, (name, forms) in job["formulas"].items():
        z, *others = (scip.scip.buildGenExprObj(expression(form)) for form in forms)
        if isinstance(name, float):
            atoms[number] = z**name
        elif name in ("product", "xlogx"):
            atoms[number] = z * (others[0] if others else scip.log(z))
        else:
            atoms[number] = getattr(scip, name)(z)
    for form, is_equal in job["rows"]:
        model.addCons(expression(form) == 0 if is_equal else expression(form) <= 0)
    for binary, form in job["indicators"]:
        model.addConsIndicator(expression(form) <= 0, atoms[binary])
    model.setObjective(expression(job["objective"]))
    return atoms


class _Reporter:
    def __init__(self, model: Any, watched: list[Any], stream: BinaryIO) -> None:
        self._model, self._watched, self._stream = model, watched, stream
        self._last = (-model.infinity(), 0)

    def send(self, *report: Any) -> None:
        pickle.dump(report, self._stream)
        self._stream.flush()

    def point(self, *_: Any) -> None:
        best = self._model.getBestSol()
        self.send("point", [self._model.getSolVal(best, variable) for variable in self._watched])

    def bound(self, *_: Any) -> None:
        bound, nodes = self._model.getDualbound(), self._model.getNTotalNodes()
        if bound > self._last[0] or nodes >= self._last[1] + REPORT_NODES:
            self._last = bound, nodes
            self.send("bound", bound, nodes)


def main() -> None:
    signal.signal(signal.SIGINT, signal.SIG_IGN)
    stream = os.fdopen(os.dup(1), "wb")
    os.dup2(2, 1)  # SCIP and its solvers print from C, and must not do so among the reports
    sys.path[:] = pickle.load(sys.stdin.buffer)
    import pyscipopt

    job = pickle.load(sys.stdin.buffer)
    threading.Thread(target=_exit_with_parent, daemon=True).start()
    model, events = pyscipopt.Model(), pyscipopt.SCIP_EVENTTYPE
    model.hideOutput()
    model.setParams(job["settings"])
    atoms = _build(pyscipopt, model, job)
    if job["cutoff"] is not None:
        model.setObjlimit(job["cutoff"])
    reporter = _Reporter(model, [atoms[number] for number in job["watched"]], stream)
    model.attachEventHandlerCallback(reporter.point, [events.BESTSOLFOUND])
    model.attachEventHandlerCallback(reporter.bound, [events.LPSOLVED, events.NODEFOCUSED])
    try:
        model.optimizeNogil()
    except Exception as error:  # pyscipopt has no narrower class for numerical trouble
        reporter.send("end", str(error))
        return
    if model.getNSols():
        reporter.point()
    reporter.send("bound", model.getDualbound(), model.getNTotalNodes())
    reporter.send("end", model.getStatus())


if __name__ == "__main__":
    main()
