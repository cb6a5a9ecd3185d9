"""Works out whether a host's function is one that ours can stand in for, and how.

Forks keep a function's name and change what it does. So its arguments are read from its signature,
and what goes in and comes back is found by running it.
"""

import inspect
import pickle
import reprlib
from collections.abc import Callable
from dataclasses import dataclass
from functools import wraps
from typing import Any, NamedTuple

from bbext_honeybadger import _codecs, _dumbo, _trial
from bbext_honeybadger._codecs import Convention

Function = Callable[..., Any]


class Form(NamedTuple):
    """A calling convention: our method for it, and the roles of its arguments in their order."""

    method: str
    is_async: bool
    required: tuple[str, ...]
    optional: tuple[str, ...] = ()


_PARTY, _LINKS = ("sid", "pid", "n", "f"), ("leader", "input", "receive", "send")
PLAIN = Form("reliablebroadcast", False, (*_PARTY, *_LINKS))
PROVABLE = Form("provablereliablebroadcast", False, (*_PARTY, "pk2s", "sk2", *_LINKS), ("logger",))
AIO = Form("aio_reliablebroadcast", True, (*_PARTY, *_LINKS), ("client_mode",))
VALIDATED = Form(
    "aio_optqrbc", True, (*_PARTY, "leader", "predicate", "input", "output", "send", "receive")
)

_SYNONYMS = {"recv": "receive", "t": "f"}
_OBJECT = {"round": (1, b"\xff")}
_SAMPLES = (
    b"\xff\x00 bytes \x00",
    b"\x01 ascii",
    "\xe9 text",
    ["a list", "that JSON can hold"],
    _OBJECT,
    pickle.dumps(_OBJECT),
)
"""Only the last begins like a pickle, so a host that unpickles the others fails at once."""


class Unserved(Exception):
    """Why a function must be left as it is."""


@dataclass(frozen=True)
class Contract:
    form: Form
    theirs: Function
    roles: dict[str, str]
    """The role of each of the host's parameters."""
    values: Convention

    def serve(self, ours: Function) -> Function:
        """`ours`, as the host calls it: itself, if no argument or value needs translating."""
        signature = inspect.signature(self.theirs)
        if self.values is _native(self.form) and _calls_alike(signature, inspect.signature(ours)):
            return ours

        def bind(*args: Any, **kwargs: Any) -> dict[str, Any]:
            bound = signature.bind(*args, **kwargs)
            bound.apply_defaults()
            return {self.roles[name]: value for name, value in bound.arguments.items()}

        @wraps(self.theirs)
        def adapted(*args: Any, **kwargs: Any) -> Any:
            given = bind(*args, **kwargs)
            return self._finish(given, self._start(ours, given))

        @wraps(self.theirs)
        async def adapted_async(*args: Any, **kwargs: Any) -> Any:
            given = bind(*args, **kwargs)
            return self._finish(given, await self._start(ours, given))

        return adapted_async if self.form.is_async else adapted

    def _start(self, ours: Function, given: dict[str, Any]) -> Any:
        value = given["input"]
        if given["pid"] == given["leader"] and self.form is not VALIDATED:
            dumps = self.values.dumps
            given["input"] = dumps(value) if self.form.is_async else lambda: dumps(value())
        options = {role: given[role] for role in self.form.optional if role in given}
        return ours(*(given[role] for role in self.form.required), **options)

    def _finish(self, given: dict[str, Any], result: Any) -> Any:
        if result is None:
            return None
        if self.form is PROVABLE:
            return self.values.loads(result[0]), result[1]
        if (logger := given.get("logger")) is not None:
            logger.info("broadcast %r from party %d is delivered", given["sid"], given["leader"])
        return self.values.loads(result)


def read(theirs: Function, form: Form) -> Contract:
    """Raises `Unserved` unless `theirs` takes the arguments of `form` and behaves like it."""
    try:
        signature = inspect.signature(theirs)
    except (TypeError, ValueError) as error:
        raise Unserved(f"its arguments cannot be read: {error}") from None
    if inspect.iscoroutinefunction(inspect.unwrap(theirs)) != form.is_async:
        raise Unserved("it is not async" if form.is_async else "it is async")
    roles = _roles(signature, form)
    delivered = _deliveries(theirs, form, roles)
    misfits = []
    for values in _conventions(theirs, form):
        if not (wrong := [pair for pair in delivered if not _gives(values, *pair)]):
            return Contract(form, theirs, roles, values)
        misfits.append(wrong)
    # The convention that comes closest shows what really stands in the way.
    sample, value = min(misfits, key=len)[0]
    raise Unserved(f"given {reprlib.repr(sample)}, it delivers {reprlib.repr(value)}")


def _roles(signature: inspect.Signature, form: Form) -> dict[str, str]:
    """A parameter has the role that it is named for, or else the unclaimed role of its place."""
    known = {*form.required, *form.optional, "logger"}
    named = {name: _SYNONYMS.get(name.lower(), name.lower()) for name in signature.parameters}
    roles: dict[str, str] = {}
    for place, (name, parameter) in enumerate(signature.parameters.items()):
        role = named[name]
        if role not in known and place < len(form.required):
            role = role if form.required[place] in named.values() else form.required[place]
        varying = parameter.kind in (parameter.VAR_POSITIONAL, parameter.VAR_KEYWORD)
        if varying or role not in known or role in roles.values():
            raise Unserved(f"it takes {str(parameter).partition('=')[0]}, which ours does not")
        roles[name] = role
    if missing := [role for role in form.required if role not in roles.values()]:
        raise Unserved(f"it does not take {', '.join(missing)}")
    return roles


def _deliveries(theirs: Function, form: Form, roles: dict[str, str]) -> list[tuple[Any, Any]]:
    """The samples that the host's function takes, each with what every party delivers for it."""
    signature = inspect.signature(theirs)

    def call(given: dict[str, Any]) -> Any:
        bound = signature.bind_partial()
        bound.arguments.update({name: given[role] for name, role in roles.items()})
        return theirs(*bound.args, **bound.kwargs)

    delivered, errors = [], []
    for sample in _SAMPLES:
        try:
            delivered += [(sample, value) for value in _run(call, form, sample)]
        except _trial.Stuck:
            raise Unserved(f"a trial run with {reprlib.repr(sample)} does not end") from None
        except Unserved:
            raise
        except (Exception, SystemExit) as error:
            errors.append(error)
    if not delivered:
        raise Unserved(f"a trial run fails with {errors[0]!r}")
    return delivered


def _run(call: _trial.Call, form: Form, sample: object) -> list[Any]:
    if form is PROVABLE:
        public, private = _dumbo.make_keys(_trial.N)
        results = _trial.run(call, False, sample, lambda me: {"pk2s": public, "sk2": private[me]})
        for result in results:
            match result:
                case (_, proof) if _dumbo.proves(proof, _trial.SID, public, _trial.N - _trial.F):
                    continue
            raise Unserved("it does not return a value with a proof of Dumbo's kind")
        return [value for value, _ in results]
    if form is VALIDATED:
        checked = []

        async def predicate(value: object) -> bool:
            checked.append(value)
            return True

        outputs = _trial.run(call, True, sample, lambda _: {"predicate": predicate})
        if not checked or any(value != outputs[0] for value in checked):
            raise Unserved("it does not await its predicate on the value")
        return outputs
    return _trial.run(call, form.is_async, sample, lambda _: {})


def _native(form: Form) -> Convention:
    return _codecs.BYTES_OR_STR if form is VALIDATED else _codecs.BYTES


def _conventions(theirs: Function, form: Form) -> list[Convention]:
    if form is VALIDATED:
        return [_native(form)]
    # Unpickling lets a peer run code, so it is done only for a host that does it already.
    names = getattr(inspect.unwrap(theirs), "__globals__", {}).values()
    unpickles = any(thing is pickle or thing is pickle.loads for thing in names)
    pickles = [_codecs.PICKLED, _codecs.UNPICKLED] if unpickles else []
    return [_codecs.BYTES, _codecs.BYTES_OR_STR, *pickles]


def _gives(values: Convention, sample: object, expected: object) -> bool:
    try:
        value = values.loads(values.dumps(sample))
    except (TypeError, pickle.UnpicklingError):
        return False
    return type(value) is type(expected) and bool(value == expected)


def _calls_alike(theirs: inspect.Signature, ours: inspect.Signature) -> bool:
    """Whether every call that suits `theirs` means the same to `ours`."""
    a, b = ([(p.name, p.kind, p.default) for p in s.parameters.values()] for s in (theirs, ours))
    return a == b[: len(a)]
