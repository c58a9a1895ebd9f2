"""A walk over NumPy's names: on an expression, each gives what it gives on an array, or refuses by name.

A function that has an atom is called in many ways, on real and on complex entries, and with each of its
options. Wherever NumPy accepts the call, the value and the derivative are compared.
"""

import inspect
import re
import warnings

import numpy as np
import pytest
import sympy
from scipy import special

import lipopt as lo
from lipopt.expr import dispatch
from lipopt.expr.atoms.smooth import named
from lipopt.expr.ops.smooth import RULES

RNG = np.random.default_rng(0)
STEP = 1e-6


class Free:
    """An argument that is an array for NumPy and a variable for lipopt."""

    def __init__(self, *shape, low=0.1, high=0.9):
        self.value = np.asarray(RNG.uniform(low, high, shape))

    def __repr__(self):
        return f"Free{self.value.shape}"


S, V, W, LONG, M, SQUARE, CUBE = (
    Free(),
    Free(3),
    Free(3),
    Free(6, low=-2),
    Free(2, 3),
    Free(3, 3),
    Free(2, 3, 4),
)
SQUARE.value += 2 * np.eye(3)
STACK = Free(2, 3, 3)
STACK.value += 2 * np.eye(3)
DATA, MASK = RNG.uniform(0.1, 0.9, 3), [True, False, True]

UNARY = [(S,), (LONG,), (M,), (SQUARE,), (STACK,), (Free(2, low=1.5, high=3),)]
BINARY = [
    (V, W),
    (M, V),
    (DATA, V),
    (V, DATA),
    (S, V),
    (SQUARE, SQUARE),
    (LONG, V),
    (V, LONG),
    (V, 2),
    (M, 1),
]
CALLS = [*UNARY, *BINARY, (V, W, 0.7)]

JOINERS = "stack hstack vstack dstack column_stack concatenate concat"
# Calls for the functions that the common ones do not reach, or not in all their forms.
OWN_CALLS = {
    **dict.fromkeys(JOINERS.split(), [([V, W],), ([M, M.value],), ([S, 1.0],)]),
    **dict.fromkeys(("reshape", "resize", "broadcast_to", "tile"), [(M, (1, 2, 3)), (M, (3, 2))]),
    **dict.fromkeys(("swapaxes", "moveaxis", "rollaxis"), [(CUBE, 2, 0)]),
    **dict.fromkeys(("split", "array_split", "hsplit", "vsplit", "dsplit"), [(CUBE, [1]), (CUBE, 2)]),
    **dict.fromkeys(("quantile", "nanquantile"), [(M, 0.3), (LONG, [0.1, 1])]),
    **dict.fromkeys(("percentile", "nanpercentile"), [(M, 30), (LONG, [10, 100])]),
    **dict.fromkeys(
        ("dot", "inner", "kron"), [(M, CUBE), (CUBE, CUBE), (STACK, STACK), (V, CUBE), (CUBE, S)]
    ),
    **dict.fromkeys(("compress", "extract"), [(MASK, V), ([False, True], M)]),
    **dict.fromkeys(("convolve", "correlate"), [(LONG, Free(4)), (Free(4), LONG), (Free(2), Free(5))]),
    "tensordot": [(M, CUBE), (CUBE, M.value)],
    "take": [(M, [[1, 0], [1, 1]]), (M, [7, -9])],
    "take_along_axis": [(M, np.array([[2], [0]]), 1)],
    "repeat": [(M, [1, 0, 2], 1)],
    "insert": [(V, 1, S), (M, [0, 2], 7.0, 1), (DATA, 2, W)],
    "choose": [([0, 1, 0], [V, DATA]), ([2, 1, 0], [V, 1.0])],
    "block": [([[SQUARE, np.zeros((3, 2))], [M, np.eye(2)]],), ([S, 1, V],)],
    "pad": [(M, ((1, 0), (4, 2))), (V, (0, 2))],
    "where": [(MASK, V, 0.0)],
    "select": [([np.array(MASK), DATA > 0], [V, W]), ([np.array(MASK)], [V], S)],
    "piecewise": [
        (V, [np.array(MASK), DATA > DATA[0]], [np.exp, 2.0, np.sin]),
        (V, [np.array(MASK)], [np.exp]),
    ],
    "interp": [(LONG, [0, 0.5, 1], V)],
    "astype": [(V, float), (V, complex), (V, np.float32), (V, int)],
    "apply_along_axis": [(np.sum, 0, M), (np.diff, 1, CUBE), (np.diag, -2, CUBE)],
    "bincount": [([2, 0, 2], V), ([2, 0, 2], V, 5)],
    "polyfit": [(np.arange(6), LONG, 2), (DATA, SQUARE, 1)],
    "gradient": [(LONG, np.arange(6) ** 2), (M, 0.5, DATA.cumsum()), (Free(2),), (CUBE, S), (Free(9), 2)],
    "trapezoid": [(M, M), (DATA, None, S)],
    "average": [(M, 1, V), (M, None, M), (DATA, None, V), (CUBE, (1, 0), Free(3, 2))],
    "cov": [(M, V), (Free(4, 3), Free(4, 1))],
    "lstsq": [(RNG.normal(size=(6, 2)), LONG), (np.ones((3, 2)), SQUARE), (M.value, M), (SQUARE, V)],
    "matrix_power": [(STACK, n) for n in (0, 5, -2)],
    "multi_dot": [([V, SQUARE, SQUARE.value, W],), ([M, SQUARE, SQUARE],)],
    "einsum": [
        *((text, SQUARE) for text in ("ii", "ii->i", "ji", "ij->", "...j->...")),
        *(("i,i", V, W), ("j,i", V, LONG), ("ij,j->i", M.value, V), ("i,ij,j", V, SQUARE, W), (",i", S, V)),
        *(
            ("bij,bjk->bik", STACK, CUBE),
            ("...ij,...j", STACK, M),
            ("...i,...i->...", STACK, V),
            ("ij,ij->ij", M, Free(1, 3)),
        ),
        *(("aB,Bc,c->ca", M, SQUARE.value, V), ("bii,bjk->ki", STACK, CUBE), (V, [0], W, [0])),
    ],
}

# Values to try for each option, by its name. Every other option must be refused.
OPTIONS = {
    **dict.fromkeys(("axis", "axisa", "axisb", "axisc", "axis1", "axis2"), [0, -1, None, (0, 1)]),
    **dict.fromkeys(
        ("keepdims", "returned", "include_initial", "increasing", "upper", "deg", "bias"), [True]
    ),
    **dict.fromkeys(("rowvar", "endpoint", "compute_uv", "full_matrices", "copy"), [False]),
    **dict.fromkeys(
        ("k", "offset", "m", "n", "N", "ddof", "correction", "edge_order", "num"), [0, 1, 2, 5, -1]
    ),
    **dict.fromkeys(("initial", "prepend", "append", "to_end", "to_begin", "dx", "base", "rcond"), [0.5]),
    **dict.fromkeys(("a_min", "a_max", "min", "max", "default"), [0.5]),
    **dict.fromkeys(("ord", "p"), [1, 2, 3, -1, -2, 0, np.inf, -np.inf, "fro", "nuc"]),
    **dict.fromkeys(("sparse", "stable", "optimize", "subok", "overwrite_input"), [True]),
    "mode": ["full", "same", "valid", "wrap", "clip", "edge", "reflect", "symmetric", "mean"],
    "axes": [1, 0, (1, 0), (-1,), ([0], [0])],
    "s": [(4, 2), (-1, 5)],
    "order": ["F", "K", "A"],
    "dtype": [float, complex, np.float32, int],
    "norm": ["ortho", "forward"],
    "method": ["nearest", "weibull"],
    "shape": [(2, 2)],
    "indexing": ["ij"],
    "kind": ["stable"],
    "UPLO": ["U"],
    "where": [np.array(MASK)],
    "weights": [DATA],
    "constant_values": [S, (1, 2)],
    "minlength": [7],
}


def leaves(item):
    if isinstance(item, list | tuple):
        return [leaf for part in item for leaf in leaves(part)]
    return [item]


def substituted(item, values):
    if isinstance(item, list | tuple):
        return type(item)(substituted(part, values) for part in item)
    return values[item] if isinstance(item, Free) else item


def call(function, args, options, values):
    with warnings.catch_warnings(), np.errstate(all="ignore"):
        warnings.simplefilter("ignore")
        warnings.simplefilter("error", np.exceptions.ComplexWarning)
        return function(*substituted(args, values), **{k: substituted(v, values) for k, v in options.items()})


def numbers(result):
    if isinstance(result, lo.Expression):
        assert repr(result) and result._repr_latex_()
        return np.asarray(result.value)
    if hasattr(result, "_select"):
        return np.asarray(lo.where(result, 1, 0).value)
    return np.asarray(result)


def compare(name, function, args, options, *, imaginary=False):
    """ "equal" or "refused", or None where NumPy itself does not accept the call. Anything else fails."""
    free = list(dict.fromkeys(x for x in leaves([args, *options.values()]) if isinstance(x, Free)))
    point = {x: x.value + 0.3j * np.cos(9 * x.value) if imaginary else x.value for x in free}

    def reference(shift=0.0):
        return call(
            function, args, options, {x: np.array(v + shift * np.sin(7 * v)) for x, v in point.items()}
        )

    try:
        expected = reference()
    except Exception:
        return None
    variables = {x: lo.Variable(np.shape(v), value=v, complex=imaginary) for x, v in point.items()}
    try:
        found = call(function, args, options, variables)
    except lo.LipoptError as error:
        words = [
            name,
            *options,
            *map(str, options.values()),
            *["complex"] * imaginary,
            "data",
            "formula",
            "condition",
            "copyto",
            "shape",
            "dtype",
        ]
        assert any(word in str(error) for word in words), f"{error} does not name what is refused"
        return "refused"
    if name == "eigvals":
        return "equal"  # it has a test of its own
    assert isinstance(found, list | tuple) == isinstance(expected, list | tuple)
    for number, (ours, theirs) in enumerate(zip(leaves(found), leaves(expected), strict=True)):
        ours, theirs, expression = numbers(ours), np.asarray(theirs), ours
        assert ours.shape == theirs.shape and np.iscomplexobj(ours) == np.iscomplexobj(theirs)
        inside = np.isfinite(theirs)
        if name != "empty_like":
            assert not np.isfinite(ours[~inside]).any()
            np.testing.assert_allclose(ours[inside], theirs[inside], rtol=1e-11, atol=1e-13)
        if isinstance(expression, lo.Expression) and inside.all() and not options:
            weights = np.cos(np.arange(theirs.size)).reshape(theirs.shape) * (1 + 2j)
            up, down = (np.sum(weights * leaves(reference(h))[number]).real for h in (STEP, -STEP))
            f = lo.real(lo.sum(weights * expression))
            slope = sum(np.vdot(f.subgradient(variables[x]), np.sin(7 * v)).real for x, v in point.items())
            assert slope == pytest.approx((up - down) / (2 * STEP), rel=1e-5, abs=1e-6)
    return "equal"


def option_names(function):
    if isinstance(function, np.ufunc):
        return ["dtype", "axis"] + ["where"] * (function is np.add)
    if isinstance(getattr(function, "__self__", None), np.ufunc):
        return ["axis", "dtype", "keepdims", "initial", "where"]
    try:
        parameters = inspect.signature(function).parameters.values()
    except ValueError:
        return ["axis", "dtype"]
    more = ["constant_values"] * (function is np.pad)
    return [each.name for each in parameters if each.default is not each.empty] + more


def walk(name, function, calls, options):
    """The outcomes of all the calls, and of the options on those that NumPy accepts."""
    outcomes, seen = set(), set()
    for args in calls:
        tried = {}
        try:
            outcome = compare(name, function, args, tried)
            outcomes |= {outcome}
            form = tuple(np.ndim(x.value) if isinstance(x, Free) else None for x in leaves(args))
            if outcome is None or form in seen:  # the rest is tried once for each number of axes
                continue
            seen.add(form)
            if outcome == "equal" and name != "equal":  # a complex equality is no condition
                compare(name, function, args, tried, imaginary=True)
            for tried in ({key: value} for key in options for value in OPTIONS.get(key, [])):
                outcomes |= {compare(name, function, args, tried)}
        except Exception as error:
            error.add_note(f"{name}, with {args} and {tried}")
            raise
    return outcomes


def public(module, wanted):
    return {f"{module.__name__}.{n}": f for n in module.__all__ if wanted(f := getattr(module, n))}


# The functions that NumPy hands over to an expression. The rest, such as np.zeros, take no array.
FUNCTIONS = {"numpy.sliding_window_view": np.lib.stride_tricks.sliding_window_view}
for module in (np, np.linalg, np.fft):
    FUNCTIONS |= public(module, lambda item: hasattr(item, "_implementation"))
UFUNCS = public(np, lambda item: isinstance(item, np.ufunc)) | public(
    special, lambda item: isinstance(item, np.ufunc)
)


@pytest.mark.parametrize("path", sorted(FUNCTIONS))
def test_a_function(path):
    function, name = FUNCTIONS[path], path.rpartition(".")[2]
    if function not in dispatch.FUNCTIONS:
        with pytest.raises(lo.ModelTypeError, match=rf"\b{function.__name__} has no lipopt atom"):
            lo.Variable(3).__array_function__(function, (), (), {})
        return
    options = option_names(function)
    taken = inspect.signature(dispatch.FUNCTIONS[function]).parameters
    assert not [key for key in options if key in taken and key not in {*OPTIONS, "x", "y"}], "untried options"
    assert "equal" in walk(function.__name__, function, [*CALLS, *OWN_CALLS.get(name, [])], options)


def test_ufuncs_without_an_atom_are_refused():
    x = lo.Variable(3)
    for ufunc in set(UFUNCS.values()) - set(dispatch.UFUNCS):
        with pytest.raises(lo.ModelTypeError, match=re.escape(ufunc.__name__) + " has no lipopt atom"):
            ufunc(*[x] * ufunc.nin)


@pytest.mark.parametrize("path", sorted(path for path, ufunc in UFUNCS.items() if ufunc in dispatch.UFUNCS))
def test_a_ufunc_and_its_methods(path):
    ufunc = UFUNCS[path]
    if ufunc in (np.left_shift, np.right_shift):  # they shift no bits, but make a semidefinite constraint
        assert isinstance(ufunc(np.eye(2), lo.Variable((2, 2))), lo.Constraint)
        return
    calls = [UNARY[i] for i in (0, 1, 2, 5)] if ufunc.nin == 1 else BINARY[:6]
    assert "equal" in walk(ufunc.__name__, ufunc, calls, option_names(ufunc))
    if ufunc.nin == 2 and ufunc.signature is None:
        assert "equal" in walk(ufunc.__name__, ufunc.outer, [(V, M), (DATA, V)], [])
        for method, args in (("reduce", (M,)), ("accumulate", (CUBE,)), ("reduceat", (CUBE, [1, 0, 1]))):
            outcomes = walk(ufunc.__name__, getattr(ufunc, method), [args], option_names(ufunc.reduce))
            assert ("equal" in outcomes) == (ufunc in dispatch.statistics.FOLDS)
        with pytest.raises(lo.ModelTypeError, match=rf"{ufunc.__name__}\.at"):
            ufunc.at(np.zeros(3), [0], lo.Variable(1))


# These are about memory, which a formula has none of. Python's own error names them.
STORAGE = (
    "base byteswap ctypes data device dtype dump dumps flags flat getfield itemsize nbytes setfield setflags"
)
STORAGE += " strides to_device tobytes tofile tostring view itemset newbyteorder ptp"


@pytest.mark.parametrize(
    "name", [name for name in dir(np.ndarray) if name[0] != "_" and name not in STORAGE.split()]
)
def test_a_method_or_an_attribute(name):
    def function(x, *args, **options):
        return getattr(x, name)(*args, **options) if callable(getattr(np.ndarray, name)) else getattr(x, name)

    calls = [
        (S,),
        (M,),
        (SQUARE,),
        (M, 1),
        (M, V),
        (CUBE, 0, 2),
        (M, (3, 2)),
        (V, MASK),
        (V, 0.5),
        (V, float),
    ]
    calls = [args for args in calls if name != "choose"] + [(V, [0], 1.0)] * (name == "put")
    if name == "choose":
        with pytest.raises(lo.ModelTypeError, match="choose"):
            lo.Variable(2).choose([1, 2])
        return
    assert walk(name, function, calls, ["axis", "keepdims"]) - {None}


def test_the_everyday_names_have_atoms():
    names = """percentile einsum convolve kron block pad select average trapezoid arctan2 sort cumprod
    cov cross gradient tensordot linalg.solve linalg.inv linalg.det linalg.eigvalsh fft.rfft expm1 arcsinh"""
    wanted = [*(FUNCTIONS.get(f"numpy.{n}") or UFUNCS[f"numpy.{n}"] for n in names.split()), special.expit]
    assert not [each for each in wanted if each not in dispatch.FUNCTIONS | dispatch.UFUNCS]


def test_the_walk_catches_a_wrong_value_a_wrong_shape_and_a_vague_refusal():
    def fake(change):
        return lambda x: change(x) if isinstance(x, lo.Expression) else x

    for change in (
        lambda x: x + 1e-9,
        lambda x: x[None],
        lambda x: lo.pinball(x, 2),
        lambda x: 2 * x - x.value,
    ):
        with pytest.raises(AssertionError):
            compare("fake", fake(change), (V,), {})


def test_conditions_on_variables_choose_as_in_numpy():
    x = lo.Variable(6, value=LONG.value)
    for formula in (
        lambda z: np.select([z < -1, z < 0.3], [-z, z * z], default=np.exp(z)),
        lambda z: np.piecewise(z, [z < 0.3, z < -1], [np.square, np.negative, np.exp]),
    ):
        assert formula(x).value == pytest.approx(formula(x.value))


def test_the_largest_of_the_eigenvalues_of_any_matrix():
    A = lo.Variable((2, 3, 3), value=RNG.normal(size=(2, 3, 3)))
    for formula in (
        lambda a: np.max(np.linalg.eigvals(a).real) + np.real(np.linalg.eigvals(a[0])).max(),
        lambda a: np.amax(np.abs(np.linalg.eigvals(a)), axis=-1) + abs(np.linalg.eigvals(a[1])).max(),
    ):
        assert formula(A).value == pytest.approx(formula(A.value))
    values = np.linalg.eigvals(A[0])
    for slip in (np.max, np.sum, lo.sum, list, lambda v: v.real.min(), lambda v: abs(v.real), lambda v: v[0]):
        with pytest.raises(lo.ModelTypeError, match="eigvals"):
            slip(values)


@pytest.mark.parametrize(
    ("function", "at"),
    [
        (np.expm1, 1e-12),
        (np.arcsinh, -1e-12),
        (special.erfc, 20),
        (special.log_ndtr, -50),
        (special.expit, -600),
    ],
)
def test_small_results_keep_their_digits(function, at):
    x = lo.Variable(value=at)
    assert function(x).value == pytest.approx(function(at), rel=1e-14, abs=0)
    step = 1e-7 * abs(at)
    assert function(x).subgradient(x) == pytest.approx(
        (function(at + step) - function(at - step)) / (2 * step), rel=1e-6, abs=0
    )


def test_a_function_of_scipy_that_is_no_ufunc_names_the_atom():
    with pytest.raises(lo.ModelTypeError, match="lo.log_sum_exp"):
        special.logsumexp(lo.Variable(3))


@pytest.mark.parametrize("name", sorted(RULES))
def test_each_smooth_primitive_has_its_formula_in_sympy(name):
    x = lo.Variable(name="x", value=1.3 if name == "arccosh" else 0.3)
    f = named(name)(x)
    assert float(f.to_sympy().subs(sympy.Symbol("x", real=True), x.value)) == pytest.approx(f.value)
