"""Carry a user's own class into the agent processes without running their script again.

What can be imported travels by name. What lives in a script or a notebook travels as compiled code, with just
the globals that it uses, and objects are taken apart as `copy.deepcopy` would. These bytes are code, so they go
only from a launcher to its own children, never from peer or broker.
"""

import builtins
import copyreg
import enum
import functools
import importlib
import linecache
import marshal
import sys
import types
from contextlib import suppress
from typing import Any

import msgpack
import numpy as np

from saddlenet.broker.errors import InputError

_SIMPLE = (type(None), bool, float, str, bytes)
_BUILT: dict[str, Any] = {
    "tuple": lambda *items: items,
    "frozenset": lambda *items: frozenset(items),
    "int": lambda digits: int(digits, 16),
    "staticmethod": staticmethod,
    "classmethod": classmethod,
    "property": property,
    "proxy": types.MappingProxyType,
    "cached": lambda function, options: functools.lru_cache(**options)(function),
}
_GENERATED = ("__dict__", "__weakref__", "__annotat", "__abstractmethods__", "_abc_", "__slot", "__orig_bases__")
_CACHED = type(functools.cache(abs))
_ADVICE = "create it in start() or inside a method, move it to a module that can be imported, or use the sim engine"


def ship(value: Any) -> bytes:
    packer = _Packer()
    packed = packer.pack(value)
    try:  # better to find out here than as the death of an agent
        _Unpacker().unpack(packed)
    except Exception as error:
        raise InputError(f"your class cannot be rebuilt in an agent process ({error!r}); {_ADVICE}") from None
    data: bytes = msgpack.packb([[str(entry) for entry in sys.path], packer.sources, packed])
    return data


def receive(data: bytes) -> Any:
    path, sources, packed = msgpack.unpackb(data)
    sys.path += [entry for entry in path if entry not in sys.path]
    for name, lines in sources.items():  # a notebook's cells are in no file, and a traceback should show them
        linecache.cache[name] = (sum(map(len, lines)), None, lines, name)
    return _Unpacker().unpack(packed)


def _names_used(code: types.CodeType) -> set[str]:
    return set(code.co_names).union(*(_names_used(c) for c in code.co_consts if isinstance(c, types.CodeType)))


def _importable(module: str | None) -> bool:
    return module != "__main__" and getattr(sys.modules.get(module or ""), "__spec__", None) is not None


def _address(value: Any) -> tuple[str, str] | None:
    """The module and the name under which another process finds this very thing."""
    if isinstance(value, np.ufunc):
        homes = ("numpy", "scipy.special")
    else:
        homes = (getattr(value, "__module__", None) or "", type(value).__module__)
    for home in filter(_importable, homes):
        names = vars(sys.modules[home])
        if isinstance(name := getattr(value, "__name__", None), str) and names.get(name) is value:
            return home, name
        if home.partition(".")[0] in sys.stdlib_module_names:  # sentinels, such as those of dataclasses
            for name in (name for name, item in names.items() if item is value and name != "_"):
                return home, name
    return None


class _Packer:
    def __init__(self) -> None:
        self.sources: dict[str, list[str]] = {}
        self._seen: dict[int, tuple[int, Any]] = {}
        """Holding on to each thing keeps its id from being used again."""
        self._holder = ""

    def pack(self, value: Any) -> Any:
        kind = type(value)
        if kind in _SIMPLE or (kind is int and abs(value) < 2**63):
            return value
        if kind is int:
            return ["int", hex(value)]
        if kind in (tuple, frozenset):
            return [kind.__name__, *map(self.pack, value)]
        if kind in (staticmethod, classmethod):
            return [kind.__name__, self.pack(value.__func__)]
        if kind is property:
            return ["property", self.pack(value.fget), self.pack(value.fset)]
        if kind is types.MappingProxyType:
            return ["proxy", self.pack(dict(value))]
        if isinstance(value, types.ModuleType):
            return ["import", value.__name__, ""]
        if id(value) in self._seen:
            return ["again", self._seen[id(value)][0]]
        if kind not in (list, dict, set) and (address := _address(value)):
            return ["import", *address]
        if kind is _CACHED:
            return ["cached", self.pack(value.__wrapped__), self.pack(value.cache_parameters())]
        self._seen[id(value)] = (number := len(self._seen)), value
        tag, *parts = self._by_value(value)
        return [tag, number, *parts]

    def _by_value(self, value: Any) -> list[Any]:
        if (type(value) is np.ndarray or isinstance(value, np.generic)) and value.dtype.kind in "biufc":
            return ["array", value.dtype.str, value.shape if type(value) is np.ndarray else None, value.tobytes()]
        if type(value) in (list, set):
            return [type(value).__name__, *map(self.pack, value)]
        if type(value) is dict:
            return ["dict", *([self.pack(key), self._named(key, item)] for key, item in value.items())]
        if isinstance(value, types.FunctionType):
            return self._function(value)
        if isinstance(value, type) and not issubclass(value, enum.Enum):
            body = {
                name: item.func if isinstance(item, functools.cached_property) else item
                for name, item in vars(value).items()
                if not name.startswith(_GENERATED) and not isinstance(item, types.MemberDescriptorType)
            }
            lazy = [name for name, item in vars(value).items() if isinstance(item, functools.cached_property)]
            return ["class", value.__name__, self.pack(value.__bases__), self.pack(body), lazy]
        try:
            reduce = copyreg.dispatch_table.get(type(value))
            create, arguments, state, items, pairs = (
                *(reduce(value) if reduce else value.__reduce_ex__(4)),
                *[None] * 3,
            )[:5]
            contents = (state, list(items or ()), list(pairs or ()))
            if not callable(create):
                raise TypeError
        except Exception:
            what = f"the enum {value.__name__}" if isinstance(value, type) else f"a {type(value).__name__}"
            where = f" (in '{self._holder}')" if self._holder else ""
            raise InputError(f"your class uses {what}{where}, which cannot go to an agent process; {_ADVICE}") from None
        return ["object", self.pack(create), self.pack(arguments), self.pack(contents)]

    def _named(self, name: Any, item: Any) -> Any:
        self._holder = str(name)
        return self.pack(item)

    def _function(self, function: types.FunctionType) -> list[Any]:
        code, names = function.__code__, _names_used(function.__code__)
        used = {name: function.__globals__[name] for name in sorted(names & function.__globals__.keys())}
        if code.co_filename not in self.sources:
            self.sources[code.co_filename] = linecache.getlines(code.co_filename)
        packages = tuple(item.__name__ + "." for item in used.values() if isinstance(item, types.ModuleType))
        # After `import a.b` the function names only `a`.
        submodules = [
            name
            for name in (list(sys.modules) if packages else ())
            if name.startswith(packages) and names.issuperset(name.split(".")[1:])
        ]
        cells = {}
        for position, cell in enumerate(function.__closure__ or ()):
            with suppress(ValueError):  # a variable that is not yet assigned
                cells[position] = cell.cell_contents
        parts = (used, cells, function.__defaults__, function.__kwdefaults__)
        return ["function", marshal.dumps(code), id(function.__globals__), submodules, *map(self.pack, parts)]


class _Unpacker:
    def __init__(self) -> None:
        self._made: dict[int, Any] = {}
        self._scopes: dict[int, dict[str, Any]] = {}
        """Functions that shared their globals still do."""

    def unpack(self, packed: Any) -> Any:
        if not isinstance(packed, list):
            return packed
        kind, *parts = packed
        if kind in _BUILT:
            return _BUILT[kind](*map(self.unpack, parts))
        if kind == "import":
            module = importlib.import_module(parts[0])
            return getattr(module, parts[1]) if parts[1] else module
        if kind != "again":
            # Each thing is made empty and then filled, because its contents may refer back to it.
            getattr(self, f"_{kind}")(*parts)
        return self._made[parts[0]]

    def _array(self, number: int, dtype: str, shape: list[int] | None, data: bytes) -> None:
        flat = np.frombuffer(data, dtype)
        self._made[number] = flat[0] if shape is None else flat.reshape(shape).copy()

    def _list(self, number: int, *items: Any) -> None:
        self._made.setdefault(number, []).extend(map(self.unpack, items))

    def _set(self, number: int, *items: Any) -> None:
        self._made.setdefault(number, set()).update(map(self.unpack, items))

    def _dict(self, number: int, *pairs: Any) -> None:
        self._made.setdefault(number, {}).update((self.unpack(key), self.unpack(item)) for key, item in pairs)

    def _function(self, number: int, compiled: bytes, home: int, submodules: list[str], *parts: Any) -> None:
        code = marshal.loads(compiled)
        cells = tuple(types.CellType() for _ in code.co_freevars)
        scope = self._scopes.setdefault(home, {"__builtins__": builtins, "__name__": "__main__"})
        made = self._made[number] = types.FunctionType(code, scope, closure=cells)
        for name in submodules:
            importlib.import_module(name)
        used, contents, made.__defaults__, made.__kwdefaults__ = map(self.unpack, parts)
        scope.update(used)
        for position, content in contents.items():
            cells[position].cell_contents = content

    def _class(self, number: int, name: str, bases: Any, body: Any, lazy: list[str]) -> None:
        parents = self.unpack(bases)
        made = self._made[number] = type(name, parents, {})
        for key, item in self.unpack(body).items():
            if key in lazy:
                item = functools.cached_property(item)
                item.__set_name__(made, key)
            setattr(made, key, item)
        made.__abstractmethods__ = frozenset()  # type: ignore[attr-defined]

    def _object(self, number: int, create: Any, arguments: Any, contents: Any) -> None:
        made = self._made[number] = self.unpack(create)(*self.unpack(arguments))
        state, items, pairs = self.unpack(contents)
        if state is not None and hasattr(made, "__setstate__"):
            made.__setstate__(state)
        elif state is not None:
            for attributes in state if isinstance(state, tuple) else (state,):  # the dictionary, then the slots
                for name, item in (attributes or {}).items():
                    object.__setattr__(made, name, item)
        for item in items:
            made.append(item)
        for key, item in pairs:
            made[key] = item
