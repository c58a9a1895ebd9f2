"""The Newton systems of `newton.py`, solved by whichever of three ways costs least.

Conjugate gradients need only products. They get as many iterations as a direct solve would cost, and once
they run out, the direct solve takes over: by Cholesky on the unknowns, or on the tied rows if those are
fewer.
"""

from collections.abc import Callable

import numpy as np

from lipopt._matrices import (
    Array,
    Matrix,
    entries,
    from_triplets,
    gram,
    is_dense,
    nonzeros_by_row,
    scaled,
    squared_columns,
    stack_rows,
    to_dense,
    widened,
)
from lipopt.solvers.qp.factor import shifted_cholesky
from lipopt.solvers.qp.form import QP
from lipopt.solvers.qp.sets import Derivative
from lipopt.solvers.qp.work import BLAS, CALL, LONGEST, cholesky_work, gram_work

# Conjugate gradients stop at this share of the residual. They are not tried with fewer iterations than the
# second figure to spend, and never get more than the third.
CG_REDUCTION, FEWEST, MOST = 0.05, 20, 500
FEW_UNKNOWNS = 100  # up to this many are factored sooner than the rows are sorted out

Term = tuple[Matrix, Array]
Operator = tuple[Matrix, Callable[[Array], Array], Array]


class NewtonSystems:
    def __init__(self, qp: QP, check_time: Callable[[], object]) -> None:
        self._qp, self._check_time, self._iterate = qp, check_time, True
        self.work = 0.0  # of all the systems so far
        self._blocks = [qp.rows if len(qp.sets) == 1 else qp.rows[run] for _, run in qp.runs]
        self._bent = np.zeros(qp.linear.size)
        self._bent[: qp.hessian.width] = qp.scale * qp.hessian.diagonal

    def solve(self, diagonal: Array, weight: float, derivatives: list[Derivative], right: Array) -> Array:
        """Solve with the QP's Hessian, plus `diagonal`, plus `weight` times rows.T P' rows."""
        terms: list[Term] = []
        operators: list[Operator] = []
        for block, derivative in zip(self._blocks, derivatives):
            if derivative.operator is None:
                terms += _tied_terms(block, derivative, weight)
            else:
                operators.append((block, derivative.operator, derivative.diagonal))
        n, hessian = right.size, self._qp.hessian
        product = self._product_work(terms, operators)
        by_unknowns, by_rows = self._work_by_unknowns(terms, operators), self._work_by_rows(terms, operators)
        direct = min(by_unknowns, by_rows)
        if direct > LONGEST or (self._iterate and direct >= FEWEST * product):
            limit = MOST if direct > LONGEST else min(int(direct / product), MOST)
            p, iterations = self._by_products(diagonal, weight, terms, operators, right, limit)
            self.work += iterations * product
            self._iterate = iterations < limit
            if self._iterate or direct > LONGEST:
                return p
        self.work += direct
        if by_rows < by_unknowns:
            own_terms = [(widened(rows, n), self._qp.scale * weights) for rows, weights in hessian.terms]
            return _by_rows(diagonal, terms + own_terms, right)
        return self._by_unknowns(diagonal, weight, terms, operators, right)

    def _product_work(self, terms: list[Term], operators: list[Operator]) -> float:
        hessian = self._qp.hessian
        matrices = [rows for rows, *_ in (*hessian.terms, *terms, *operators)]
        matrices += [hessian.matrix] * (hessian.matrix is not None)
        spectra = sum(10 * CALL + 8 * block.shape[0] ** 1.5 / BLAS for block, _, _ in operators)
        spectra += sum(operator.work for operator in hessian.operators)
        return sum(2 * entries(rows).size + 3 * CALL for rows in matrices) + 6 * CALL + spectra

    def _work_by_unknowns(self, terms: list[Term], operators: list[Operator]) -> float:
        n, hessian = self._qp.linear.size, self._qp.hessian
        if hessian.operators:
            return np.inf
        heights = [block.shape[0] for block, _, _ in operators]
        spectra = sum(n * (8 * height**1.5 + (2 * n + 200) * height) / BLAS for height in heights)
        # The Hessian is formed once for all the steps.
        own = 0.0 if "dense" in vars(hessian) else sum(gram_work(rows) for rows, _ in hessian.terms) / 10
        return cholesky_work(n) + 4 * n**2 + sum(gram_work(rows) for rows, _ in terms) + spectra + own

    def _work_by_rows(self, terms: list[Term], operators: list[Operator]) -> float:
        n, hessian = self._qp.linear.size, self._qp.hessian
        if hessian.matrix is not None or hessian.operators or operators or n <= FEW_UNKNOWNS:
            return np.inf
        count = sum(
            len(rows) if is_dense(rows) else int((nonzeros_by_row(rows) > 1).sum())
            for rows, _ in terms + hessian.terms
        )
        blocks = [rows for rows, _ in terms + hessian.terms]
        products = 10 * count**2 if _stay_sparse(blocks) else count * n * (2 * count + 100) / BLAS
        return products + count**3 / BLAS + 20 * CALL

    def _by_unknowns(
        self, diagonal: Array, weight: float, terms: list[Term], operators: list[Operator], right: Array
    ) -> Array:
        hessian, matrix = self._qp.hessian, np.diag(diagonal)
        if hessian.terms or hessian.matrix is not None:
            matrix[: hessian.width, : hessian.width] += self._qp.scale * hessian.dense
        for term in terms:
            matrix += to_dense(gram(*term))
        for block, operator, _ in operators:
            matrix += weight * (operator(to_dense(block).T) @ block)
        return shifted_cholesky(matrix)(right)

    def _by_products(
        self,
        diagonal: Array,
        weight: float,
        terms: list[Term],
        operators: list[Operator],
        right: Array,
        limit: int,
    ) -> tuple[Array, int]:
        """Conjugate gradients, preconditioned by the diagonal, and their number: `limit` if they failed."""
        main = self._bent + sum(squared_columns(*term) for term in terms)
        main += sum(weight * squared_columns(block, typical) for block, _, typical in operators)
        inverse, qp = 1 / (diagonal + np.maximum(main, 0.0)), self._qp
        pairs = [(rows, rows.T, weights) for rows, weights in terms]
        turned = [(block, block.T, operator) for block, operator, _ in operators]
        p, residual = np.zeros(right.size), right.copy()
        search = inverse * residual
        size, goal = residual @ search, CG_REDUCTION**2 * (right @ right)
        for iteration in range(limit):
            self._check_time()
            image = qp.scale * qp.hessian.times(search) + diagonal * search
            for rows, columns, weights in pairs:
                image += columns @ (weights * (rows @ search))
            for rows, columns, operator in turned:
                image += weight * (columns @ operator((rows @ search)[None])[0])
            if not (curvature := search @ image) > 0:
                break
            p += size / curvature * search
            residual -= size / curvature * image
            if residual @ residual <= goal:
                return p, iteration
            size, before = residual @ (inverse * residual), size
            search = inverse * residual + size / before * search
        return p, limit


def _tied_terms(block: Matrix, derivative: Derivative, weight: float) -> list[Term]:
    tied = np.flatnonzero(derivative.diagonal)
    if not tied.size:
        return []
    rows, place = block[tied], np.zeros(block.shape[0], dtype=int)
    terms = [(rows, weight * derivative.diagonal[tied])]
    place[tied] = np.arange(tied.size)
    for group, row, value, weights in derivative.outers:
        if weights.size:
            inside = derivative.diagonal[row].all()
            source, row = (rows, place[row]) if inside else (block, row)
            mix = from_triplets(
                group, row, value, (weights.size, source.shape[0]), None if is_dense(block) else False
            )
            terms.append((mix @ source, weight * weights))
    return terms


def _stay_sparse(blocks: list[Matrix]) -> bool:
    """Whether the products of these rows with each other are quicker to find without BLAS."""
    if not blocks or any(map(is_dense, blocks)):
        return False
    count, n = sum(rows.shape[0] for rows in blocks), blocks[0].shape[1]
    by_column = sum(np.bincount(rows.indices, minlength=n) for rows in blocks)
    return bool(40 * CALL + 10 * np.square(by_column, dtype=float).sum() < count**2 * n / BLAS)


def _by_rows(diagonal: Array, terms: list[Term], right: Array) -> Array:
    """The Sherman-Morrison-Woodbury formula. A row with one entry goes on the diagonal."""
    long, signs, diagonal = [], [np.zeros(0)], diagonal.copy()
    for rows, weights in terms:
        single = np.zeros(weights.size, dtype=bool) if is_dense(rows) else nonzeros_by_row(rows) <= 1
        if single.any():
            diagonal += squared_columns(rows, weights * single)
        if (kept := np.flatnonzero(~single & (weights != 0))).size:
            long.append(
                scaled(rows if kept.size == weights.size else rows[kept], np.sqrt(np.abs(weights[kept])))
            )
            signs.append(np.sign(weights[kept]))
    root = np.sqrt(np.maximum(diagonal, np.finfo(float).tiny))
    if _stay_sparse(long):
        rows = scaled(stack_rows(long), None, 1 / root)
    else:
        rows = np.vstack([np.zeros((0, right.size)), *map(to_dense, long)])
        rows /= root
    capacitance = to_dense(rows @ rows.T) + np.diag(np.concatenate(signs))
    try:
        return (right / root - np.linalg.solve(capacitance, rows @ (right / root)) @ rows) / root
    except np.linalg.LinAlgError:
        return right / diagonal
