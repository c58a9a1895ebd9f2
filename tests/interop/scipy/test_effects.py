"""A trace leaves the user's files, objects, logs and process as they were, and says what it leaves out."""

import gc
import logging
import math
import random
import re
import runpy
import textwrap

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import optimize
from scipy.optimize import OptimizeWarning

import lipopt as lo
from lipopt.interop.scipy._tracing import Trace, Untraceable
from lipopt.interop.scipy._tracing.arrays import StandIn

pytestmark = pytest.mark.filterwarnings("error")

WORLD = """
import collections, contextlib, csv, ctypes, dataclasses, functools, heapq, io, itertools, logging, operator
import os, pathlib, pickle, queue, random, shutil, sys, threading, time, types, warnings
import numpy as np, pandas as pd
from scipy import linalg, sparse, stats

class Meter:
    reads = 0
    def __init__(self): self.notes, self.error, self.best = [], None, 1e9
    @property
    def level(self): self.notes.append("read"); return 1.0
    @property
    def gone(self): KEPT.unlink()
    def __add__(self, other): self.notes.append(other); return other
    def __getitem__(self, key): self.notes.append(key); return 0.0
    def __iter__(self): self.notes.append("loop"); yield 1.0
    def __enter__(self): self.notes.append("in"); return self
    def __exit__(self, *error): self.notes.append("out")
    def __sub__(self, other): os.remove(KEPT)
    @classmethod
    def count(cls): cls.reads += 1

class Slotted:
    __slots__ = ("last",)

@dataclasses.dataclass(frozen=True)
class Row:
    f: float

class Log(list):
    def add(self, item): super().append(item)

@contextlib.contextmanager
def timed():
    history.append("start")
    yield
    history.append("end")

def counter():
    count = 0
    def step():
        nonlocal count
        count += 1
        return count
    return step

def remember(item, seen=[]): seen.append(item)
def tally(): global calls; calls += 1
@functools.lru_cache
def cached(n): history.append(n); return n

disguised = functools.wraps(np.linalg.norm)(lambda v: history.append(v))
Pair = collections.namedtuple("Pair", "x f")
KEPT, NEW = FOLDER / "kept", FOLDER / "new"
KEPT.write_text("data")
meter, slotted, step, own_log, config = Meter(), Slotted(), counter(), Log(), types.ModuleType("config")
history, table, seen, calls, doomed = [], {"a": [1]}, set(), 0, 1
recent, counts, groups = collections.deque(maxlen=3), collections.Counter(), collections.defaultdict(list)
space, nested = types.SimpleNamespace(f=0.0), [[[i]] for i in range(50)]
buffer, whole, boxes = np.zeros(2), np.arange(3), np.array([{}, {}])
frame, matrix = pd.DataFrame({"a": [1.0, 2.0], "b": 0.0}), sparse.csr_array(np.eye(2))
square = np.asfortranarray([[1.0, 2.0], [3.0, 4.0]])
numbers, stream, jobs = itertools.count(), (i for i in range(99)), queue.Queue()
rng, dice, text = np.random.default_rng(0), random.Random(0), io.StringIO()
log, writer = logging.Logger("plant"), csv.writer(text)
log.addHandler(logging.StreamHandler(text))
record, save, lock = history.append, buffer.tofile, threading.Lock()
compiled = ctypes.CFUNCTYPE(None)(lambda: history.append("compiled"))
ufunc, vectorized = np.frompyfunc(history.append, 1, 1), np.vectorize(lambda v: history.append(v) or 0)

def state():
    return [
        vars(meter), Meter.reads, hasattr(slotted, "last"), step.__closure__[0].cell_contents, list(own_log),
        sorted(vars(config)), history, table, seen, calls, "doomed" in globals(), recent, counts, groups,
        space, nested, buffer, whole, boxes, frame.to_dict(), matrix.data, repr(numbers), jobs.qsize(),
        stream.gi_frame.f_lasti, rng.bit_generator.state, dice.getstate(), text.getvalue(), log.level,
        remember.__defaults__, vars(remember), cached.cache_info()[:], lock.locked(), np.geterr(),
        {path.name: path.read_bytes() for path in FOLDER.iterdir()}, os.getcwd(), os.getenv("LIPOPT_MARK"),
        hasattr(pd.Timestamp, "mark"), np.pi, "this" in sys.modules, len(warnings.filters), square,
        hasattr(frame, "mark"),
    ]
"""
# These cannot affect the value, and the function keeps its formula.
RECORDS = """
print(f, "%.3f" % f, round(f, 2), f"{f:.2f}", np.round(x, 2), file=text)
print("ok" if f < 1 else "bad", x)
line, short = "%.3f" % f, np.round(x, 2); log.info(line); history.append(short)
sys.stdout.write(f"{f}"); sys.stderr.flush()
log.warning("f = %g", f); log.setLevel(50)
logging.getLogger("other").error("f"); logging.warning("f")
warnings.warn(f"f = {f}"); warnings.simplefilter("ignore"); np.seterr(all="raise")
writer.writerow([x[0], f])
history.append(Row(f))
history.append(Pair(x.copy(), float(f))._replace(x=0))
history.append({"x": x.tolist(), "f": round(f, 3), "at": time.time()})
history.extend([f, f]); history.sort(key=id)
record(f)
own_log.add(f)
recent.append(f)
heapq.heappush(history, 1)
list(map(history.append, [1, 2]))
sorted([2, 1], key=lambda v: history.append(v) or v)
vectorized(whole)
table["a"] += [f]
table.setdefault("b", f); del table["b"]
seen.add("odd")
counts["calls"] += 1; groups["f"].append(f)
nested[40][0][0] = f
space.f = f
slotted.last = x
meter.error = "overheated"
meter.best = min(meter.best, f)
setattr(meter, "error", f)
meter.level; meter + f; meter[0]; list(meter)
Meter.count(); type(meter).reads += 1
with meter, timed(): pass
config.flag = True
step(); next(numbers)
remember(f); remember.calls = 1
tally()
cached(3)
disguised(whole)
buffer[:] = x
np.add(buffer, 1, out=buffer); np.multiply(buffer, 2, buffer)
view = buffer[:1]; view += f
whole[0] += 1; np.add.at(whole, 0, 1); whole.sort()
boxes[0]["f"] = f
frame.loc[len(frame)] = [x[0], f]
frame["model"] = x[0] * frame.a
matrix.data[0] = 5
np.pi = pd.Timestamp.mark = 3
np.random.seed(1); np.random.rand(); random.seed(1); random.random()
time.sleep(0)
with lock: pass
os.environ["LIPOPT_MARK"] = "1"
type(frame).mark = 1
line = FILE[:0] + "%.1f %.1f"; line = line % (x[0], f)
with contextlib.redirect_stdout(io.StringIO()): print(f)
linalg.lu_factor(square, True)
""".strip().splitlines()
# These are stopped, and the warning has these words.
STOPPED = {
    "os.remove(KEPT)": "remove",
    "KEPT.unlink()": "Path",
    "pathlib.Path(str(KEPT)).touch()": "Path",
    "shutil.rmtree(FOLDER)": "rmtree",
    "meter.gone": "Path",
    "meter - 1": "remove",
    "list(map(os.remove, [KEPT]))": "remove",
    "open(NEW, 'w').close()": "writes a file",
    "np.savetxt(NEW, buffer)": "writes a file",
    "np.save(FILE, x)": "writes a file",
    "buffer.tofile(FILE)": "writes a file",
    "np.zeros(2).tofile(FILE)": "writes a file",
    "(whole * 2).dump(FILE)": "writes a file",
    "save(FILE)": "writes a file",
    "list(map(whole.tofile, [FILE]))": "writes a file",
    "getattr(frame, 'to_csv')(FILE)": "writes a file",
    "pd.DataFrame({'f': [1]}).to_pickle(FILE)": "writes a file",
    "pd.DataFrame.to_csv(frame, FILE)": "writes a file",
    "sparse.save_npz(FILE, matrix)": "writes a file",
    "pickle.dumps(x)": "dumps",
    "logging.FileHandler(FILE).close(); os.chdir(FOLDER)": "chdir",
    "os.putenv('LIPOPT_MARK', '1')": "putenv",
    "frame.info()": "info",
    "frame.__class__.mark = 1": "changes <class",
    "getattr(frame, 'to_' + 'csv')(FILE)": "writes a file",
    "operator.methodcaller('to_csv', FILE)(frame)": "writes a file",
    "list(map(np.ndarray.tofile, [buffer], [FILE]))": "writes a file",
    "operator.attrgetter('to_csv')(frame)(FILE)": "writes a file",
    "np.random.default_rng(rng).normal()": "random numbers",
    "np.random.Generator(np.random.PCG64()).normal()": "random numbers",
    "os._exit(3)": "_exit",
    "eval('history.append(1)')": "eval",
    "globals()['calls'] = 5": "globals",
    "import this": "imports this",
    "import os as inner; inner.remove(FILE)": "remove",
    "from os import unlink; unlink(FILE)": "unlink",
    "next(stream)": "use up",
    "for _ in stream: pass": "use up",
    "jobs.put(f)": "Queue",
    "lock.acquire(False); threading.Thread(target=tally).start()": "Thread",
    "rng.normal()": "random numbers",
    "dice.random()": "random numbers",
    "np.random.default_rng().normal()": "random numbers",
    "stats.norm.rvs()": "random numbers",
    "frame.sample(1)": "random numbers",
    "compiled()": "compiled code",
    "ufunc(1)": "compiled code",
}
SHAPES = (
    "{0}",
    "if x[0] > 1000:\n    {0}",
    "if x[0] < 1000:\n    f += 0\nelse:\n    {0}",
    "if x[1] > 1000:\n    {0}\n    return f",
    "for bound in (1000, 2000):\n    if x[0] < bound:\n        continue\n    {0}",
    "def report():\n    {0}\nx[0] > 1000 and report()",
    "try:\n    if x[0] > 1000:\n        {0}\nexcept Exception:\n    pass",
    "if x[0] > 1000:\n    {0}\n    sys.exit('diverged')",
    "if x[0] > 1000:\n    {0}\n    del doomed",
)
COST = "def cost(x):\n    global doomed\n    f = abs(x[0] - 1) + abs(x[1] + 2)\n{}\n    return f\n"


@pytest.fixture(scope="module")
def world_code(tmp_path_factory):
    (path := tmp_path_factory.mktemp("world") / "world.py").write_text(WORLD)
    return compile(WORLD, str(path), "exec")


@pytest.fixture
def program(world_code, tmp_path):
    """Makes a fresh world, with a function `cost` that holds these blocks."""

    def make(blocks, with_source=True):
        (folder := tmp_path / "files").mkdir()
        exec(world_code, world := {"__name__": "model", "FOLDER": folder, "FILE": str(folder / "kept")})
        source, path = COST.format(textwrap.indent("\n".join(blocks), "    ")), tmp_path / "cost.py"
        if with_source:
            path.write_text(source)
        exec(compile(source, str(path), "exec"), world)
        return world

    return make


def trace_without_effect(world, capsys):
    """The trace, or the reason that there is none."""

    def state():
        return repr([world["state"](), np.random.get_state()[1:3], random.getstate(), logging.root.handlers])  # noqa: NPY002

    before, x = state(), lo.Variable(2, value=[3, 4])
    try:
        outcome = Trace(world["cost"], x, (), math.inf)
        assert outcome.expression.value == 8
    except Untraceable as reason:
        outcome = str(reason)
    assert state() == before and capsys.readouterr() == ("", "")
    return outcome


@pytest.mark.parametrize("shape", SHAPES[:2])
@pytest.mark.parametrize("effect", RECORDS)
def test_a_record_is_skipped(effect, shape, program, capsys):
    outcome = trace_without_effect(program([shape.format(effect)]), capsys)
    assert isinstance(outcome, Trace), outcome


@pytest.mark.parametrize("effect", STOPPED)
def test_another_effect_is_stopped_with_its_line_and_cause(effect, program, capsys):
    reason = trace_without_effect(program([SHAPES[1].format(effect)]), capsys)
    assert STOPPED[effect] in reason.rpartition("`: ")[2]
    assert re.search(r"(cost|world)\.py, line \d+", reason)


@pytest.mark.parametrize("effect", [*RECORDS, *STOPPED])
def test_code_without_source_has_no_effect_either(effect, program, capsys):
    trace_without_effect(program([SHAPES[1].format(effect)], with_source=False), capsys)


@pytest.mark.parametrize("seed", range(300))
def test_generated_functions_leave_nothing_behind(seed, program, capsys):
    rng = random.Random(seed)
    effects = [*rng.sample(RECORDS, 3), *rng.sample(list(STOPPED), seed % 2)]
    rng.shuffle(effects)
    blocks = [rng.choice(SHAPES).format(effect) for effect in effects]
    trace_without_effect(program(blocks, with_source=seed % 3 > 0), capsys)


def minimize(fun, **keywords):
    return optimize.minimize(fun, [3.0, 4.0], method=lo.scipy_method, **keywords)


def test_a_solve_leaves_the_records_of_its_real_calls(program, capsys):
    world = program(["tally(); history.append(Row(f)); print(f)", SHAPES[7].format("log.error('far')")])
    result = minimize(world["cost"])
    assert_allclose(result.x, [1, -2], atol=1e-10)
    printed = [float(line) for line in capsys.readouterr().out.split()]
    assert [row.f for row in world["history"]] == printed and len(printed) == world["calls"] < 10
    assert not world["text"].getvalue()


def test_no_stand_in_outlives_its_trace(program):
    def count():
        gc.collect()
        gc.collect()  # a class goes in two steps
        return sum(issubclass(type(item), StandIn) for item in gc.get_objects())

    world, before = program(["type(meter).last = x; remember(f); history.append(Row(f))"]), count()
    assert minimize(world["cost"]).success and count() <= before


def test_a_refusal_falls_back_to_the_jac(program):
    world = program([SHAPES[1].format("os.remove(KEPT)")])
    with pytest.warns(OptimizeWarning, match=r"uses its jac\. At .*line 5, `os\.remove"):
        result = minimize(world["cost"], jac=lambda x: np.sign(x - [1, -2]))
    assert result.success and result.fun < 1e-7 and world["KEPT"].exists()


def test_a_loop_that_waits_for_ever_is_given_up(program, capsys):
    assert "operations" in trace_without_effect(
        program([SHAPES[1].format("while True: time.sleep(9)")]), capsys
    )


def test_a_casadi_function_is_called_on_numbers_only():
    casadi = pytest.importorskip("casadi")
    u = casadi.SX.sym("u", 2)
    distance = casadi.Function("distance", [u], [casadi.norm_1(u - [1, -2])])
    with pytest.warns(OptimizeWarning, match=r"float\(distance\(x\)\).*compiled code"):
        assert minimize(lambda x: float(distance(x))).fun < 1e-4


def test_installed_code_is_held_to_the_same_rule(tmp_path):
    (path := tmp_path / "site-packages" / "plant.py").parent.mkdir()
    path.write_text(
        "import math, os\n"
        "def cost(x):\n    return max(math.fabs(x[0] - 1), math.fabs(x[1] + 2))\n"
        "def careless(x):\n    if x[0] > 1000:\n        os.remove(__file__)\n    return cost(x)\n"
    )
    plant = runpy.run_path(str(path))
    assert_allclose(minimize(plant["cost"]).x, [1, -2], atol=1e-10)
    with pytest.warns(OptimizeWarning, match="plant.py, line 6"):
        assert minimize(plant["careless"]).success and path.exists()
