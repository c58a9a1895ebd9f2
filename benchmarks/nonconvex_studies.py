"""Nonconvex models from surveying, control and design. The argument of each multiplies its amount of data."""

from typing import Any

import numpy as np
from scipy.spatial import KDTree

from benchmarks.applications import by_name, scaled
from benchmarks.model import Model


def range_survey(factor: float = 1, neighbours: int = 10) -> Model:
    """Stations placed by the ranges to their neighbours, a few of them echoes. One in twenty is known."""
    rng, count = np.random.default_rng(0), 2 * neighbours + scaled(280, factor)
    stations = rng.uniform(0, 100, (count, 2))
    distances, nearest = KDTree(stations).query(stations, neighbours + 1)
    here, there = np.arange(count).repeat(neighbours), nearest[:, 1:].ravel()
    ranges = rng.normal(distances[:, 1:].ravel(), 0.1) + 8 * (rng.random(here.size) < 0.04)

    def misfit(m: Any, x: Any) -> Any:
        places = m.reshape(x, (count, 2))
        errors = m.row_norms(places[here] - places[there]) - ranges
        return m.norm1(errors) + 20 * m.norm1(places[::20] - stations[::20])

    return Model(misfit, rng.normal(stations, 3).ravel())


def vibration_control(factor: float = 1, floors: int = 5) -> Model:
    """Static feedback from a building's top and bottom floors that lowers its peak gain over frequency."""
    drift = np.eye(floors) - np.eye(floors, k=-1)
    stiffness = drift.T @ drift
    ends = np.eye(floors)[[0, -1]]
    frequencies = np.linspace(0.05, 2.5, scaled(50, factor))

    def gain(m: Any, x: Any, s: complex) -> Any:
        feedback = m.dot(m.reshape(x[:4], (2, 2)) + s * m.reshape(x[4:], (2, 2)), ends)
        impedance = s**2 * np.eye(floors) + (1 + 0.04 * s) * stiffness + m.dot(ends.T, feedback)
        return m.sigma_max(m.dot(m.vstack([drift, feedback]), m.solve(impedance, np.eye(floors))))

    def peak(m: Any, x: Any) -> Any:
        return m.max(m.hstack([gain(m, x, 1j * frequency) for frequency in frequencies]))

    return Model(peak, np.array([0, 0, 0, 0, 0.25, 0, 0, 0.25]))


def harbour_approach(factor: float = 1) -> Model:
    """A boat with drag is steered between shoals to a berth, on little fuel and with few rudder moves."""
    steps = 16 + scaled(64, factor)
    dt = 16 / steps
    shoals = [(4, 0.6, 1.3), (8, 4.6, 1.4), (11.5, 3.4, 1.0)]
    first, last = [0, 0, 0, 1], [14, 6, 0, 0]  # east, north, heading and speed
    controls = 4 * (steps + 1)

    def state(x: Any, number: int) -> Any:
        return x[number * (steps + 1) : (number + 1) * (steps + 1)]

    def throttle(x: Any) -> Any:
        return x[controls : controls + steps]

    def rudder(x: Any) -> Any:
        return x[controls + steps :]

    def defects(m: Any, x: Any) -> Any:
        heading, speed = state(x, 2)[:-1], state(x, 3)[:-1]
        rates = speed * m.cos(heading), speed * m.sin(heading), speed * m.sin(rudder(x))
        rows = []
        for number, rate in enumerate([*rates, throttle(x) - 0.1 * speed**2]):
            path = state(x, number)
            rows += [path[1:] - path[:-1] - dt * rate, path[:1] - first[number], path[-1:] - last[number]]
        return m.hstack(rows)

    def aground(m: Any, x: Any) -> Any:
        return m.hstack([r**2 - (state(x, 0) - a) ** 2 - (state(x, 1) - b) ** 2 for a, b, r in shoals])

    def effort(m: Any, x: Any) -> Any:
        moves = rudder(x)[1:] - rudder(x)[:-1]
        return dt * (m.norm1(throttle(x)) + m.sum_squares(rudder(x))) + m.norm1(moves)

    limits = (aground, lambda m, x: x[controls:] - 0.8, lambda m, x: -0.8 - x[controls:])
    straight = np.linspace([0, 0, 0.4, 1], [14, 6, 0.4, 1], steps + 1).T.ravel()
    return Model(effort, np.append(straight, np.zeros(2 * steps)), limits, (defects,))


def footbridge(factor: float = 1) -> Model:
    """The lightest cross-braced steel truss, in SI units, within limits on stress and sag under two loads."""
    bays = scaled(12, factor)
    joints = np.array([(2.0 * k, height) for k in range(bays + 1) for height in (0, 2.0)])
    tail, head = KDTree(joints).query_pairs(3, output_type="ndarray").T
    spans = joints[head] - joints[tail]
    lengths = np.linalg.norm(spans, axis=1)
    bars = np.arange(lengths.size)
    elongation = np.zeros((bars.size, *joints.shape))
    elongation[bars, head] = spans / lengths[:, None]
    elongation[bars, tail] = -spans / lengths[:, None]
    free = np.ones(joints.shape, bool)
    free[0] = free[-2, 1] = False  # a pin and a roller
    elongation = elongation[:, free]
    stresses = 2.1e11 * elongation / lengths[:, None]
    loads = np.zeros((2, *joints.shape))
    loads[0, ::2, 1] = -3e4  # a crowd
    loads[1, 2 * (bays // 3), 1] = -2e5  # a vehicle
    loads = loads[:, free]

    def movement(x: Any, case: int) -> Any:
        return x[bars.size + case * loads.shape[1] : bars.size + (case + 1) * loads.shape[1]]

    def imbalance(m: Any, x: Any) -> Any:
        forces = [x[: bars.size] * m.dot(stresses, movement(x, case)) for case in (0, 1)]
        return m.hstack([m.dot(elongation.T, each) - load for each, load in zip(forces, loads)])

    limits = (
        lambda m, x: 2e-5 - x[: bars.size],
        lambda m, x: m.abs(m.hstack([m.dot(stresses, movement(x, case)) for case in (0, 1)])) - 2e8,
        lambda m, x: m.abs(x[bars.size :]) - 2 * bays / 400,
    )
    area = 6e-3
    start = np.append(np.full(bars.size, area), np.linalg.solve(area * elongation.T @ stresses, loads.T).T)
    return Model(lambda m, x: m.sum(7850 * lengths * x[: bars.size]), start, limits, (imbalance,))


def sparse_components(factor: float = 1, count: int = 4) -> Model:
    """Orthonormal directions that explain much of a questionnaire with few items each."""
    rng, items = np.random.default_rng(0), 2 * count + scaled(24, factor**0.5)
    traits = rng.standard_normal((count + 1, items)) * (rng.random((count + 1, items)) < 0.4)
    correlation = np.corrcoef(rng.normal(rng.standard_normal((500, count + 1)) @ traits, 0.7).T)

    def directions(x: Any) -> list[Any]:
        return [x[k * items : (k + 1) * items] for k in range(count)]

    def cost(m: Any, x: Any) -> Any:
        return 0.4 * m.norm1(x) - sum(m.sum(v * m.dot(correlation, v)) for v in directions(x))

    def skew(m: Any, x: Any) -> Any:
        v = directions(x)
        return m.hstack([m.sum(v[j] * v[k]) - float(j == k) for j in range(count) for k in range(j + 1)])

    return Model(cost, np.linalg.eigh(correlation)[1].T[-count:].ravel(), (), (skew,))


UNCONSTRAINED_STUDIES = by_name(range_survey, vibration_control)
CONSTRAINED_STUDIES = by_name(harbour_approach, footbridge, sparse_components)
