"""Recompiling a function from its source, so that each `if` is a region and each call and write is announced.

    if stock < 0:                def region():
        cost += fine(stock)          nonlocal cost
        shop.open = False            assigns(lambda: cost)
                                     if stock < 0:
                                         cost += callee(fine)(stock)
                                         touch(shop).open = False
                                 explore(region)

Line numbers stay, so that a failure points at the user's own line.
"""

import __future__

import ast
import copy
import linecache
import sys
from collections.abc import Iterator
from functools import lru_cache
from types import CodeType, FunctionType
from typing import Any

_HOOKS = ("callee", "explore", "index", "touch", "advance", "assigns", "record", "caught")
CALLEE, EXPLORE, INDEX, TOUCH, ADVANCE, ASSIGNS, RECORD, CAUGHT = HOOKS = [f"_lipopt_{h}" for h in _HOOKS]
REGION = "_lipopt_region"
# The arguments of a statement that calls one of these are entries of a log or a history.
_RECORDING = ("print", "append", "write", "writerow", "debug", "info", "warning", "error", "log", "warn")
_PRESENTING = ("round", "around", "array2string", "concat")  # and these mostly make such entries
_FUNCTIONS = (ast.FunctionDef, ast.AsyncFunctionDef, ast.Lambda)
_COMPREHENSIONS = (ast.ListComp, ast.SetComp, ast.DictComp, ast.GeneratorExp)
# Code that holds one of these cannot move into a function of its own.
_TIED: tuple[type, ...] = (ast.Return, ast.Yield, ast.YieldFrom, ast.Await, ast.Global, ast.Nonlocal)
_TIED += (ast.Import, ast.ImportFrom, ast.FunctionDef, ast.ClassDef, ast.Match)


def _walk(node: ast.AST, closed: tuple[type, ...]) -> Iterator[ast.AST]:
    """Like `ast.walk`, without what is inside nodes of the `closed` types."""
    yield node
    for child in ast.iter_child_nodes(node):
        yield from [child] if isinstance(child, closed) else _walk(child, closed)


def _assigned(node: ast.AST) -> set[str]:
    own = _walk(node, (*_FUNCTIONS, *_COMPREHENSIONS))
    return {each.id for each in own if isinstance(each, ast.Name) and not isinstance(each.ctx, ast.Load)}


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


def _hooked(hook: str, *args: Any) -> ast.expr:
    return ast.copy_location(ast.Call(ast.Name(hook, ast.Load()), list(args), []), args[0])


def _deferred(hook: str, body: ast.expr) -> ast.expr:
    function = ast.Lambda(ast.arguments([], [], None, [], [], None, []), body)
    return _hooked(hook, ast.copy_location(function, body))


def _advanced(node: ast.expr) -> ast.expr:
    return _hooked(ADVANCE, node) if isinstance(node, ast.Name | ast.Attribute) else node


class _Regions(ast.NodeTransformer):
    def __init__(self, function: Any) -> None:
        self._globals = {n for each in ast.walk(function) if isinstance(each, ast.Global) for n in each.names}
        self._first = [each.arg for each in (*function.args.posonlyargs, *function.args.args)][:1]

    def _can_move(self, node: ast.AST) -> bool:
        tied = any(isinstance(each, _TIED) for each in _walk(node, _FUNCTIONS))
        return not tied and not _assigned(node) & self._globals

    def _region(self, node: Any) -> list[ast.stmt]:
        assigned = sorted(_assigned(node))
        region, run = _parsed(f"def {REGION}(): pass\n{EXPLORE}({REGION})", node)
        region.body = [_ContinueToReturn().visit(self.generic_visit(node))]
        if not assigned:
            return [region, run]
        region.body[:0] = self.visit(ast.copy_location(ast.Nonlocal(assigned), node))
        return [*_parsed(f"if False: {' = '.join(assigned)} = None", node), region, run]

    def visit_If(self, node: ast.If) -> Any:
        can_move = self._can_move(node) and not _leaves_loop(node)
        return self._region(node) if can_move else self.generic_visit(node)

    def visit_For(self, node: ast.For) -> Any:
        node.iter = _advanced(node.iter)
        body = ast.copy_location(ast.If(ast.Constant(True), node.body, []), node)
        if _leaves_loop(body) != {ast.Continue} or not self._can_move(body):
            return self.generic_visit(node)
        node.body = []
        self.generic_visit(node)
        node.body = self._region(body)
        return node

    def visit_IfExp(self, node: ast.IfExp) -> Any:
        if not self._can_move(node) or _assigned(node):
            return self.generic_visit(node)
        return _deferred(EXPLORE, self.generic_visit(node))  # type: ignore[arg-type]

    def visit_comprehension(self, node: ast.comprehension) -> Any:
        node.iter = _advanced(node.iter)
        return self.generic_visit(node)

    def visit_Nonlocal(self, node: ast.Nonlocal | ast.Global) -> Any:
        return [node, *_parsed(f"{ASSIGNS}(lambda: [{', '.join(node.names)}])", node)]

    visit_Global = visit_Nonlocal

    def visit_AnnAssign(self, node: ast.AnnAssign) -> Any:
        plain = ast.Pass() if node.value is None else ast.Assign([node.target], node.value)
        return self.generic_visit(ast.copy_location(plain, node))

    def visit_FunctionDef(self, node: ast.FunctionDef) -> Any:
        node.returns = None
        return self.generic_visit(node)

    def visit_arg(self, node: ast.arg) -> Any:
        return ast.copy_location(ast.arg(node.arg), node)

    def visit_ExceptHandler(self, node: ast.ExceptHandler) -> Any:
        self.generic_visit(node)
        node.body[:0] = _parsed(f"{CAUGHT}()", node)
        return node

    def visit_AugAssign(self, node: ast.AugAssign) -> Any:
        """The target is read once more, since `+=` changes a list or an array in place."""
        steps: list[Any] = []
        for part in ("value", "slice"):
            if hasattr(node.target, part):
                steps += _parsed(f"_lipopt_{part} = None", node)
                steps[-1].value = getattr(node.target, part)
                setattr(node.target, part, ast.copy_location(ast.Name(f"_lipopt_{part}", ast.Load()), node))
        steps += _parsed(f"{TOUCH}({ast.unparse(node.target)})", node)
        return [*map(self.visit, steps), self.generic_visit(node)]

    def visit_Attribute(self, node: ast.Attribute | ast.Subscript) -> Any:
        self.generic_visit(node)
        if not isinstance(node.ctx, ast.Load):
            node.value = _hooked(TOUCH, node.value)
        elif isinstance(node, ast.Subscript) and isinstance(node.slice, ast.Name | ast.Compare | ast.UnaryOp):
            return _hooked(INDEX, node.value, node.slice)  # an ndarray takes no comparison of x as its index
        return node

    visit_Subscript = visit_Attribute

    def _recorded(self, node: Any) -> Any:
        """A value that is likely meant for a log. If it has no formula, only its use is refused."""
        can_wait = self._can_move(node) and not _assigned(node) and not isinstance(node, ast.Starred)
        return _deferred(RECORD, node) if can_wait else node

    def visit_Expr(self, node: ast.Expr) -> Any:
        call = node.value
        if isinstance(call, ast.Call) and ast.unparse(call.func).rpartition(".")[2] in _RECORDING:
            call.args = list(map(self._recorded, call.args))
        return self.generic_visit(node)

    def visit_Call(self, node: ast.Call) -> Any:
        name = getattr(node.func, "id", None)
        is_for_log = getattr(node.func, "attr", name) in _PRESENTING
        if name == "sum" and node.args:
            _filter_to_zeros(node.args[0])
        if name == "super" and not node.args:  # which would look for `self` in the region's arguments
            node.args = [ast.Name(each, ast.Load()) for each in ("__class__", *self._first)]
        self.generic_visit(node)
        if name not in HOOKS:
            node.func, node.args = _hooked(CALLEE, node.func), list(map(_advanced, node.args))
        for keyword in node.keywords:
            keyword.value = _hooked(TOUCH, keyword.value) if keyword.arg == "out" else keyword.value
        return self._recorded(node) if is_for_log else node

    def visit_BinOp(self, node: ast.BinOp) -> Any:
        is_text = isinstance(node.left, ast.Constant) and isinstance(node.left.value, str)
        is_text |= isinstance(node.op, ast.Mod) and isinstance(node.right, ast.Tuple)
        return self._recorded(self.generic_visit(node)) if is_text else self.generic_visit(node)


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
    """The code of a function, compiled amid the free variables of `like` and in a class of the same name."""
    scopes = like.co_qualname.split(".")
    classes = [name for name, inner in zip(scopes, scopes[1:]) if name.isidentifier() and inner != "<locals>"]
    # Private names are spelt with the class's, less its leading underscores.
    frame = f"def outer({', '.join(like.co_freevars)}):\n class ___{''.join(classes[-1:])}: pass"
    (outer,) = _parsed(frame, node)
    outer.body[0].body = [node if isinstance(node, ast.FunctionDef) else ast.Expr(node)]
    flags = like.co_flags & __future__.annotations.compiler_flag
    code = compile(ast.fix_missing_locations(ast.Module([outer], [])), like.co_filename, "exec", flags, True)
    while code.co_name != like.co_name or code.co_qualname.count(".") < 3:
        code = [constant for constant in code.co_consts if isinstance(constant, CodeType)][-1]
    return code


def _outline(code: CodeType) -> Any:
    constants = [_outline(each) if isinstance(each, CodeType) else each for each in code.co_consts]
    constants = [each for each in constants if not (isinstance(each, str) and "<locals>" in each)]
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
    source = "".join(linecache.getlines(code.co_filename, function.__globals__))
    if code.co_filename == "<string>" and sys.argv[:1] == ["-c"]:
        source = sys.orig_argv[-len(sys.argv) :][0]
    try:
        return _rewritten(code, code.co_filename, source)
    except SyntaxError:
        return code
