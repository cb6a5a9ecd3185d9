"""Makes mutants of a module's functions from its syntax tree, and puts them in force.

Logging, the texts of errors, annotations and assertions are never changed. Neither is a line
whose loss would only leave a name undefined, since any test at all would notice that.

Each mutant names a *probe*: what must happen at its place, in the unchanged code, for the change
to make a difference. A test in which `a < b` never meets `a == b` cannot tell it from `a <= b`.
"""

import ast
import copy
import difflib
import gc
from collections import defaultdict
from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from hashlib import sha256
from pathlib import Path
from types import CodeType, FunctionType

_FUNCTIONS = ast.FunctionDef | ast.AsyncFunctionDef
_BOUNDARIES = {ast.Lt: ast.LtE, ast.LtE: ast.Lt, ast.Gt: ast.GtE, ast.GtE: ast.Gt}
_OPPOSITES = {"min": "max", "all": "any", "quorum": "one_honest"}
_OPPOSITES |= {second: first for first, second in _OPPOSITES.items()}

# What a probe looks for. A number instead means that the operands of that comparison are equal.
REACHED, TRUE, FALSE = "reached", "true", "false"


def digest(text):
    return sha256(text.encode()).hexdigest()[:10]


@dataclass(frozen=True)
class Mutant:
    module: "Module"
    function: str
    """The qualified name of the outermost function."""
    version: str
    """A digest of that function, so that a mutant keeps its id while other code changes."""
    index: int
    """Which node it replaces, in the order of `ast.walk`."""
    line: int
    operator: str
    replace: Callable[[ast.AST], ast.AST]
    watched: int
    event: str | int
    """The node at which the probe stands, and what it looks for there."""

    @property
    def scope(self):
        return f"{self.module.name} {self.function}"

    @property
    def probe(self):
        return f"{self.scope} {self.version} {self.watched} {self.event}"

    @property
    def id(self):
        return digest(f"{self.probe} {self.index} {self.operator}")

    def diff(self):
        before, after = self.module.parse()[1][self.function], self._changed()[1]
        texts = (ast.unparse(function).splitlines() for function in (before, after))
        return "\n".join(list(difflib.unified_diff(*texts, n=1, lineterm=""))[3:])

    def install(self):
        """Change the function in this process, for good."""
        self.module.install(self._changed()[0], [self.function])

    def _changed(self):
        tree, functions = self.module.parse()
        function = functions[self.function]
        target = list(ast.walk(function))[self.index]
        _Rewriter({target: [self.replace]}).visit(function)
        return tree, function


class Module:
    def __init__(self, root, name):
        self.name, self.path = name, Path(root, name)
        self.source = self.path.read_text()
        self.live = defaultdict(list)
        """The function objects in this process, by their names. See `find_functions`."""

    def parse(self):
        """A fresh tree, and its outermost functions, without their docstrings, by name."""
        tree = ast.parse(self.source)
        functions = {}
        for name, function in _outermost_functions(tree):
            assert name not in functions, f"{self.name} defines {name} twice"
            functions[name] = function
            if ast.get_docstring(function) is not None:
                function.body = function.body[1:] or [ast.Pass()]
        return tree, functions

    @cached_property
    def mutants(self):
        return list(self._make_mutants())

    def _make_mutants(self):
        for name, function in self.parse()[1].items():
            version = digest(ast.unparse(function))
            index = {node: i for i, node in enumerate(ast.walk(function))}
            for node, operator, replace, watched, event in _changes(function):
                place = self, name, version, index[node], node.lineno
                yield Mutant(*place, operator, replace, index[watched], event)

    def install_probes(self, numbers, hits):
        """From now on, add `numbers[probe]` to the set `hits` whenever a probe sees its event."""
        tree, functions = self.parse()
        nodes = {name: list(ast.walk(function)) for name, function in functions.items()}
        wrappers = defaultdict(list)
        for mutant in {mutant.probe: mutant for mutant in self.mutants}.values():
            node = nodes[mutant.function][mutant.watched]
            for wrapped, wrap in _probe(node, mutant.event, numbers[mutant.probe]):
                wrappers[wrapped].append(wrap)
        _Rewriter(wrappers).visit(tree)
        for name in functions:
            for function in self.live[name]:
                function.__globals__.update(_probe_functions(hits))
        self.install(tree, functions)

    def install(self, tree, names):
        for name, function in _outermost_functions(tree):
            if any(live.__closure__ for live in self.live[name]):
                # New code must have the old code's free variables, even if `super()` is deleted.
                function.body += ast.parse("if False: __class__").body
        codes = dict(_codes(compile(ast.fix_missing_locations(tree), self.path, "exec")))
        for name in names:
            assert self.live[name], f"{name} of {self.name} is not loaded"
            for function in self.live[name]:
                function.__code__ = codes[name]


def find_functions(modules):
    """Find the function objects of these imported modules, behind whatever decorators."""
    by_path = {str(module.path): module for module in modules}
    gc.unfreeze()
    for found in gc.get_objects():
        if type(found) is FunctionType and (module := by_path.get(found.__code__.co_filename)):
            module.live[found.__code__.co_qualname].append(found)
    gc.freeze()


def draw(mutants, count, seed):
    """An even sample. A change to one function leaves the rest of the sample as it was."""
    return sorted(mutants, key=lambda mutant: digest(f"{seed} {mutant.id}"))[:count]


def _outermost_functions(scope, prefix=""):
    for node in scope.body:
        if isinstance(node, ast.ClassDef):
            yield from _outermost_functions(node, f"{prefix}{node.name}.")
        elif isinstance(node, _FUNCTIONS):
            yield prefix + node.name, node


def _codes(code):
    for inner in code.co_consts:
        if isinstance(inner, CodeType):
            yield inner.co_qualname, inner
            yield from _codes(inner)


class _Rewriter(ast.NodeTransformer):
    """Passes each listed node through its functions."""

    def __init__(self, rewrites):
        self._rewrites = rewrites

    def visit(self, node):
        new = self.generic_visit(node)
        for rewrite in self._rewrites.get(node, ()):
            new = rewrite(new)
        return new


def _changes(function):
    """Yield each node with an operator's name, its replacer, and its probe's node and event."""
    nodes = list(_mutable_nodes(function))
    deletable = {node for node in nodes if _is_deletable(node, function)}
    conditions, operands = set(), set()
    for node in nodes:
        for test in _conditions(node):
            conditions.add(test)
            yield test, "negate condition", _negated, test, REACHED
            if _binds_a_name(test):
                continue
            if not isinstance(node, ast.While):
                yield test, "condition true", lambda _: ast.Constant(True), test, FALSE
            same_as_deletion = isinstance(node, ast.If) and not node.orelse and len(node.body) == 1
            if not (same_as_deletion and node.body[0] in deletable):
                yield test, "condition false", lambda _: ast.Constant(False), test, TRUE
        match node:
            case ast.BoolOp():
                operands.update(node.values)
                is_condition = node in conditions
                conditions.update(node.values if is_condition else ())
                yield from _changes_of_operands(node, is_condition)
            case ast.UnaryOp(op=ast.Not()):
                conditions.add(node.operand)
            case ast.Compare():
                if node not in conditions and node not in operands:
                    yield node, "negate condition", _negated, node, REACHED
                for i, op in enumerate(node.ops):
                    if type(op) in _BOUNDARIES:
                        yield node, "shift boundary", _shifted(i), node, i
            case ast.Constant(value=int(value)) if not isinstance(value, bool):
                for name, other in (("one more", value + 1), ("one less", value - 1)):
                    yield node, name, lambda _, other=other: ast.Constant(other), node, REACHED
            case ast.Name(id=name, ctx=ast.Load()) if name in _OPPOSITES and name not in _bound(
                function
            ):
                yield node, "swap opposites", _with(id=_OPPOSITES[name]), node, REACHED
            case ast.Attribute(attr="quorum" | "one_honest" as name, ctx=ast.Load()):
                yield node, "swap thresholds", _with(attr=_OPPOSITES[name]), node, REACHED
        if node in deletable:
            yield node, "delete statement", lambda _: ast.Pass(), node, REACHED


def _changes_of_operands(node, is_condition):
    decisive = FALSE if isinstance(node.op, ast.And) else TRUE
    for i, operand in enumerate(node.values):
        if is_condition or isinstance(operand, ast.Compare):
            yield operand, "negate operand", _negated, operand, REACHED
        if not _binds_a_name(operand):
            is_the_value = operand is node.values[-1] and not is_condition
            yield node, "drop operand", _without(i), operand, REACHED if is_the_value else decisive


def _conditions(node):
    match node:
        case ast.If() | ast.While() | ast.IfExp():
            return [] if isinstance(node.test, ast.Constant) else [node.test]
        case ast.comprehension():
            return node.ifs
        case ast.match_case() if node.guard:
            return [node.guard]
    return []


def _is_deletable(node, function):
    match node:
        case ast.Return() | ast.Raise():
            return node is not function.body[-1]
        case ast.Expr():
            return not isinstance(node.value, ast.Constant)
        case ast.AugAssign() | ast.Break() | ast.Continue():
            return True
        case ast.Delete():
            return not all(isinstance(target, ast.Name) for target in node.targets)
        case ast.Assign() | ast.AnnAssign() if node.value and function.name != "__init__":
            return _bound(node) <= _bound(function, before=node.lineno)
    return False


def _bound(tree, before=float("inf")):
    """The local names that `tree` binds above a line."""
    return {
        node.arg if isinstance(node, ast.arg) else node.id
        for node in ast.walk(tree)
        if isinstance(node, ast.arg | ast.Name)
        and isinstance(getattr(node, "ctx", ast.Store()), ast.Store)
        and node.lineno < before
    }


def _binds_a_name(expression):
    return any(isinstance(node, ast.NamedExpr) for node in ast.walk(expression))


def _mutable_nodes(function):
    """The nodes of the function's body, parents first, without those that only make a text."""
    nodes = list(_walk(function, _is_logging))
    read = {n.id for n in nodes if isinstance(n, ast.Name) and not isinstance(n.ctx, ast.Store)}

    def only_makes_text(node):
        if isinstance(node, ast.Assign) and all(isinstance(t, ast.Name) for t in node.targets):
            return read.isdisjoint(_bound(node)) and not _is_nonlocal(node, function)
        return _is_logging(node)

    return _walk(function, only_makes_text)


def _is_nonlocal(assignment, function):
    declared = (n.names for n in ast.walk(function) if isinstance(n, ast.Nonlocal | ast.Global))
    return any(_bound(assignment).intersection(names) for names in declared)


def _walk(node, is_left_out):
    match node:
        case ast.FunctionDef() | ast.AsyncFunctionDef():
            children = node.body
        case ast.AnnAssign():
            children = filter(None, (node.target, node.value))
        case ast.Raise() | ast.Assert() | ast.JoinedStr() | ast.pattern():
            children = ()
        case _:
            children = ast.iter_child_nodes(node)
    for child in children:
        if not is_left_out(child):
            yield child
            yield from _walk(child, is_left_out)


def _is_logging(node):
    """Whether the statement logs, or is an `if` that does nothing else."""
    match node:
        case ast.Expr(ast.Call(ast.Attribute(ast.Name("logger" | "logging" | "warnings")))):
            return True
        case ast.If():
            *steps, last = node.body
            prepare = all(isinstance(step, ast.Assign) and _bound(step) for step in steps)
            return prepare and _is_logging(last) and all(map(_is_logging, node.orelse))
    return False


def _negated(node):
    return ast.UnaryOp(ast.Not(), node)


def _with(**fields):
    def replace(node):
        changed = copy.copy(node)
        vars(changed).update(fields)
        return changed

    return replace


def _shifted(i):
    def replace(node):
        node.ops[i] = _BOUNDARIES[type(node.ops[i])]()
        return node

    return replace


def _without(i):
    def replace(node):
        del node.values[i]
        return node if len(node.values) > 1 else node.values[0]

    return replace


def _probe(node, event, number):
    """The nodes to wrap for one probe, each with its wrapper."""

    def call(name):
        function = ast.Name(f"__probe_{name}__", ast.Load())
        return lambda value: ast.Call(function, [ast.Constant(number), value], [])

    if isinstance(node, ast.stmt):
        return [(node, lambda statement: [ast.Expr(call(REACHED)(ast.Constant(None))), statement])]
    if isinstance(event, int):
        left, right = [node.left, *node.comparators][event : event + 2]
        return [(left, call("left")), (right, call("right"))]
    return [(node, call(event))]


def _probe_functions(hits):
    """Each takes a probe's number and a value, and returns the value."""
    lefts = {}

    def reached(number, value):
        hits.add(number)
        return value

    def true(number, value):
        if value:
            hits.add(number)
        return value

    def false(number, value):
        if not value:
            hits.add(number)
        return value

    def left(number, value):
        lefts[number] = value
        return value

    def right(number, value):
        if lefts.pop(number, value) == value:
            hits.add(number)
        return value

    return {f"__probe_{f.__name__}__": f for f in (reached, true, false, left, right)}
