"""Recompiling a function from its source, so that each `if` is a region and each callee can be replaced.

    if stock < 0:                def region():
        cost += fine(stock)          nonlocal cost
                                     if stock < 0:
                                         cost += callee(fine)(stock)
                                 explore(region, ("cost",))

Line numbers stay, so that a failure points at the user's own line.
"""

import ast
import copy
import linecache
from collections.abc import Iterator
from functools import lru_cache
from types import CodeType, FunctionType
from typing import Any

CALLEE, EXPLORE, INDEX, REGION = (f"_lipopt_{name}" for name in ("callee", "explore", "index", "region"))
_FUNCTIONS = (ast.FunctionDef, ast.AsyncFunctionDef, ast.Lambda)
_COMPREHENSIONS = (ast.ListComp, ast.SetComp, ast.DictComp, ast.GeneratorExp)
# Code that holds one of these cannot move into a function of its own.
_TIED = (
    ast.Return,
    ast.Yield,
    ast.YieldFrom,
    ast.Await,
    ast.Global,
    ast.Nonlocal,
    ast.Import,
    ast.ImportFrom,
)


def _walk(node: ast.AST, closed: tuple[type, ...]) -> Iterator[ast.AST]:
    """Like `ast.walk`, without what is inside nodes of the `closed` types."""
    yield node
    for child in ast.iter_child_nodes(node):
        yield from [child] if isinstance(child, closed) else _walk(child, closed)


def _assigned(node: ast.AST) -> set[str]:
    own = _walk(node, (*_FUNCTIONS, *_COMPREHENSIONS))
    return {each.id for each in own if isinstance(each, ast.Name) and not isinstance(each.ctx, ast.Load)}


def _modified(node: ast.AST) -> set[str]:
    """The names of objects that are assigned into, or that have a method called for its effect."""
    names = set()
    for each in ast.walk(node):
        targets: list[Any] = []
        if isinstance(each, ast.Subscript | ast.Attribute) and not isinstance(each.ctx, ast.Load):
            targets = [each]
        elif isinstance(each, ast.Expr) and isinstance(each.value, ast.Call):
            targets = [each.value.func, *each.value.args]
        for target in targets:
            while isinstance(target, ast.Subscript | ast.Attribute):
                target = target.value
            names |= {target.id} if isinstance(target, ast.Name) else set()
    return names


def _leaves_loop(node: ast.AST) -> set[type]:
    return {type(each) for each in _walk(node, (ast.For, ast.While, *_FUNCTIONS))} & {ast.Break, ast.Continue}


class _ContinueToReturn(ast.NodeTransformer):
    def visit(self, node: ast.AST) -> Any:
        if isinstance(node, ast.Continue):
            return ast.copy_location(ast.Return(), node)
        return node if isinstance(node, (ast.For, ast.While, *_FUNCTIONS)) else self.generic_visit(node)


def _filter_to_zeros(terms: ast.expr) -> None:
    """`sum(a for ... if c)` is `sum(a if c else 0 for ...)`, whose length does not depend on x."""
    if isinstance(terms, ast.GeneratorExp | ast.ListComp):
        while conditions := terms.generators[-1].ifs:
            terms.elt = ast.copy_location(ast.IfExp(conditions.pop(), terms.elt, ast.Constant(0)), terms.elt)


def _parsed(text: str, where: ast.AST) -> list[Any]:
    statements = ast.parse(text).body
    for node in (node for statement in statements for node in ast.walk(statement)):
        ast.copy_location(node, where)
    return statements


class _Regions(ast.NodeTransformer):
    def __init__(self, function: ast.AST) -> None:
        self._globals = {n for each in ast.walk(function) if isinstance(each, ast.Global) for n in each.names}

    def _can_move(self, node: ast.AST) -> bool:
        tied = any(isinstance(each, _TIED) for each in _walk(node, _FUNCTIONS))
        return not tied and not _assigned(node) & self._globals

    def _region(self, node: Any) -> list[ast.stmt]:
        assigned = sorted(_assigned(node))
        region, run = _parsed(
            f"def {REGION}(): pass\n{EXPLORE}({REGION}, {sorted({*assigned, *_modified(node)})})", node
        )
        region.body = [_ContinueToReturn().visit(self.generic_visit(node))]
        if not assigned:
            return [region, run]
        region.body[:0] = _parsed(f"nonlocal {', '.join(assigned)}", node)
        return [*_parsed(f"if False: {' = '.join(assigned)} = None", node), region, run]

    def visit_If(self, node: ast.If) -> Any:
        return (
            self._region(node)
            if self._can_move(node) and not _leaves_loop(node)
            else self.generic_visit(node)
        )

    def visit_For(self, node: ast.For) -> Any:
        body = ast.copy_location(ast.If(ast.Constant(True), node.body, []), node)
        if _leaves_loop(body) == {ast.Continue} and self._can_move(body):
            node.iter, node.body = self.visit(node.iter), self._region(body)
            return node
        return self.generic_visit(node)

    def visit_IfExp(self, node: ast.IfExp) -> Any:
        if not self._can_move(node) or _assigned(node):
            return self.generic_visit(node)
        (statement,) = _parsed(f"{EXPLORE}(lambda: None, [])", node)
        statement.value.args[0].body = self.generic_visit(node)
        return statement.value

    def visit_Subscript(self, node: ast.Subscript) -> Any:
        """An ndarray cannot be taught to take a comparison of x as its index."""
        self.generic_visit(node)
        if not isinstance(node.ctx, ast.Load) or not isinstance(
            node.slice, ast.Name | ast.Compare | ast.UnaryOp
        ):
            return node
        return ast.copy_location(ast.Call(ast.Name(INDEX, ast.Load()), [node.value, node.slice], []), node)

    def visit_Call(self, node: ast.Call) -> Any:
        if getattr(node.func, "id", None) == "sum" and node.args:
            _filter_to_zeros(node.args[0])
        self.generic_visit(node)
        node.func = ast.copy_location(ast.Call(ast.Name(CALLEE, ast.Load()), [node.func], []), node.func)
        return node


@lru_cache(maxsize=8)
def _module(source: str) -> ast.Module:
    return ast.parse(source)


def _starting_at(node: ast.AST, line: int) -> Iterator[Any]:
    for child in ast.iter_child_nodes(node):
        first = min([getattr(each, "lineno", 0) for each in (child, *getattr(child, "decorator_list", ()))])
        if first <= line <= getattr(child, "end_lineno", line):
            if first == line and isinstance(child, ast.FunctionDef | ast.Lambda):
                yield child
            yield from _starting_at(child, line)


def _compiled(node: Any, like: CodeType) -> CodeType:
    """The code of a function, compiled inside another that supplies the free variables of `like`."""
    (outer,) = _parsed(f"def outer({', '.join(like.co_freevars)}): pass", node)
    outer.body = [node if isinstance(node, ast.FunctionDef) else ast.copy_location(ast.Expr(node), node)]
    if isinstance(node, ast.FunctionDef) and node.name not in like.co_freevars:
        outer.body[:0] = _parsed(f"global {node.name}", node)
    code = compile(
        ast.fix_missing_locations(ast.Module([outer], [])), like.co_filename, "exec", dont_inherit=True
    )
    for _ in range(2):
        code = [constant for constant in code.co_consts if isinstance(constant, CodeType)][-1]
    return code


def _outline(code: CodeType) -> Any:
    constants = [_outline(each) if isinstance(each, CodeType) else each for each in code.co_consts]
    return code.co_names, code.co_varnames, code.co_freevars, constants, set(code.co_positions()) - {()}


@lru_cache(maxsize=256)
def _rewritten(code: CodeType, filename: str, source: str) -> CodeType:
    for node in _starting_at(_module(source), code.co_firstlineno):
        # The file may have changed since it was imported, and one line may hold several lambdas.
        if _outline(_compiled(node, code)) == _outline(code):
            return _compiled(_Regions(node).visit(copy.deepcopy(node)), code)
    return code


def rewritten(function: FunctionType) -> CodeType:
    """New code for `function`, or its own if its source cannot be found."""
    code = function.__code__
    try:
        source = "".join(linecache.getlines(code.co_filename, function.__globals__))
        return _rewritten(code, code.co_filename, source)
    except SyntaxError:
        return code
