"""Takes over the syncs that SQLite makes in this process, by a hook in its default VFS.

The structures are `sqlite3_vfs` and `sqlite3_io_methods` of SQLite's C interface.
"""

import _sqlite3
import ctypes
import os
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from ctypes import CFUNCTYPE, POINTER, Structure, byref, c_char_p, c_int, c_int64, c_void_p
from functools import cache, partial

OnSync = Callable[[str, int, Callable[[int], bytes]], bool]
"""Gets a file's path, the number of its first bytes that are as they were at its last sync, and a
way to read it from an offset on. Returns whether the real sync may be left out."""

_IOERR_FSYNC = 1034
_READ_BYTES = 65536
_Open = CFUNCTYPE(c_int, c_void_p, c_void_p, c_void_p, c_int, c_void_p)
_Sync = CFUNCTYPE(c_int, c_void_p, c_int)
_Read = _Write = CFUNCTYPE(c_int, c_void_p, c_void_p, c_int, c_int64)
_FileSize = CFUNCTYPE(c_int, c_void_p, POINTER(c_int64))


class _Vfs(Structure):
    _fields_ = (
        *((name, c_int) for name in ("version", "file_bytes", "max_path")),
        *((name, c_void_p) for name in ("next", "name", "data", "open")),
    )


class _Methods(Structure):
    _fields_ = (
        ("version", c_int),
        *((name, c_void_p) for name in ("close", "read", "write", "truncate", "sync", "size")),
        ("others", c_void_p * 12),
    )


class _Hook:
    """It is never freed, since a file may stay open after the last listener has gone."""

    def __init__(self, vfs: _Vfs) -> None:
        self.vfs = vfs
        self.listener: OnSync | None = None
        self.real_open: int = vfs.open
        self.open = _Open(self._on_open)
        self._sync = _Sync(self._on_sync)
        self._write = _Write(self._on_write)
        self._copies: dict[int, _Methods] = {}
        self._files: dict[int, tuple[str, _Methods]] = {}
        self.first_written: dict[str, int] = {}
        """By path, the lowest offset that has been written since the last sync."""

    def _on_open(self, vfs: int, name: int | None, file: int, flags: int, out: int | None) -> int:
        status: int = _Open(self.real_open)(vfs, name, file, flags, out)
        methods = c_void_p.from_address(file)
        if status == 0 and name and (real := methods.value):
            copy = _Methods.from_buffer_copy(_Methods.from_address(real))
            copy.sync = ctypes.cast(self._sync, c_void_p)
            copy.write = ctypes.cast(self._write, c_void_p)
            self._files[file] = os.fsdecode(ctypes.string_at(name)), _Methods.from_address(real)
            methods.value = ctypes.addressof(self._copies.setdefault(real, copy))
        return status

    def _on_write(self, file: int, data: int, size: int, offset: int) -> int:
        path, real = self._files[file]
        self.first_written[path] = min(offset, self.first_written.get(path, offset))
        return int(_Write(real.write)(file, data, size, offset))

    def _on_sync(self, file: int, flags: int) -> int:
        path, real = self._files[file]
        size = c_int64()
        _FileSize(real.size)(file, byref(size))
        unchanged = min(self.first_written.get(path, size.value), size.value)
        read = partial(_content, file, real, size.value)
        try:
            is_done = self.listener is not None and self.listener(path, unchanged, read)
        except OSError:
            return _IOERR_FSYNC
        self.first_written.pop(path, None)
        return 0 if is_done else int(_Sync(real.sync)(file, flags))


def _content(file: int, methods: _Methods, end: int, start: int) -> bytes:
    """Read through SQLite's own descriptor: closing another would drop the process's locks."""
    buffer, read = bytearray(end - start), _Read(methods.read)
    for at in range(0, len(buffer), _READ_BYTES):
        into = ctypes.addressof(ctypes.c_char.from_buffer(buffer, at))
        read(file, into, min(_READ_BYTES, len(buffer) - at), start + at)
    return bytes(buffer)


@cache
def _hook() -> _Hook | None:
    find = getattr(ctypes.CDLL(getattr(_sqlite3, "__file__", None)), "sqlite3_vfs_find", None)
    if find is None:
        return None
    find.argtypes, find.restype = [c_char_p], POINTER(_Vfs)
    return _Hook(find(None).contents)


@contextmanager
def sqlite_syncs(listener: OnSync) -> Iterator[bool]:
    """Pass `listener` the syncs of files opened inside. False if this Python hides its SQLite."""
    if (hook := _hook()) is None:
        yield False
        return
    if hook.listener:
        raise RuntimeError("SQLite's syncs are already taken over")
    hook.listener, hook.vfs.open = listener, ctypes.cast(hook.open, c_void_p)
    try:
        yield True
    finally:
        hook.listener, hook.vfs.open = None, hook.real_open
        hook.first_written.clear()
