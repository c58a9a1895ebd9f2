"""Huber's function and squared hinges as terms of the direction QP, which are exact however long the step."""

from typing import NamedTuple

import numpy as np

from lipopt._matrices import Array, scaled, widened
from lipopt.local.lagrangian import Multipliers
from lipopt.local.model import LocalModel
from lipopt.local.squares import Squares
from lipopt.solvers.qp.sets import Hubers
from lipopt.solvers.subproblem.cones import Term


class HuberTerm(NamedTuple):
    source: Squares
    speed: Array

    @property
    def size(self) -> int:
        return self.speed.size

    @property
    def force(self) -> float:
        return float(np.abs(self.source.slope * self.speed).max())

    def term(self, model: LocalModel, width: int, radius: float, force: float) -> Term:
        source, speed = self.source, self.speed
        rows = widened(scaled(model.switches[source.switch], 1 / speed), width)
        center = source.center / (speed * radius)
        limits = source.lower * speed / force, source.upper * speed / force
        hubers = Hubers(source.curvature * speed**2 * radius / force, *limits)
        return Term(rows, center, hubers, (source.slope * speed) @ rows, hubers.measure(center, center).value)

    def guess(self, last: Multipliers | None) -> Array:
        return (self.source.slope if last is None else last.arguments[self.source.rows]) * self.speed

    def read(self, y: Array, loads: Array, adjoint: Array, turned: Array) -> None:
        turned[self.source.switch] += y / self.speed - self.source.slope


def hubers_of(model: LocalModel) -> list[HuberTerm]:
    return [HuberTerm(each, model.speeds[each.switch]) for each in model.squares]
