"""What can be told of a function without its source."""

import dis
import re
from functools import lru_cache
from itertools import pairwise
from types import CodeType

from lipopt.interop.scipy._tracing import allowed
from lipopt.interop.scipy._tracing.session import Untraceable, session

_STORES = {"STORE_ATTR", "STORE_SUBSCR", "STORE_SLICE", "STORE_GLOBAL", "STORE_DEREF", "DELETE_SUBSCR"}
# A trace meets these errors wherever a real call does. It misses those of arithmetic.
_LOOKUPS = ("KeyError", "IndexError", "ImportError", "StopIteration")
_LOG = re.compile(r"log(ger|ging)?$", re.IGNORECASE)


@lru_cache(maxsize=256)
def _steps(code: CodeType) -> list[dis.Instruction]:
    inner = [step for each in code.co_consts if isinstance(each, CodeType) for step in _steps(each)]
    return [*dis.get_instructions(code), *inner]


def names(code: CodeType) -> set[str]:
    """Those of globals and attributes."""
    return {step.argval for step in _steps(code) if step.opcode in dis.hasname}


@lru_cache(maxsize=256)
def may_write(code: CodeType) -> bool:
    """Whether it may change more than its local variables and an object that it is making."""
    writes = any(step.opname in _STORES for step in _steps(code)) or names(code) & allowed.CHANGING
    return bool(writes) and code.co_name != "__init__"


def note_blind_spots(code: CodeType) -> None:
    """Say which branches of this code a trace may never take."""
    catches = "suppress" in names(code) or (code.co_name == "__exit__" and True in code.co_consts)
    for before, step in pairwise(_steps(code)):
        catches |= before.opname == "PUSH_EXC_INFO" and step.opname == "POP_TOP"  # a bare `except`
        catches |= step.opname in ("CHECK_EXC_MATCH", "CHECK_EG_MATCH") and before.argval not in _LOOKUPS
        if step.opname == "IS_OP" and isinstance(before.argval, bool):
            session().unseen = "a test with `is True` or `is False`"
    if catches:
        session().drop("what a `try` may catch")


def refuse_effects(code: CodeType) -> None:
    """Code that cannot be rewritten calls methods unseen, so their names must do."""
    for before, step in pairwise(_steps(code)):
        owner, name = str(before.argval), step.argval
        if step.opname not in ("LOAD_ATTR", "LOAD_METHOD") or owner == "self":
            continue
        if name in ("sample", "rvs", "random_state"):
            raise Untraceable(allowed.DRAWS)
        prints_table = name == "info" and not _LOG.search(owner) and "getLogger" not in names(code)
        if prints_table or allowed.WRITERS.match(name) or (name == "__class__" and may_write(code)):
            raise Untraceable(f"It has no source, and may have an effect through {name}. Put it in a file.")
