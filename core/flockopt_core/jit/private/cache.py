"""The cache of machine code on disk.

Numba's own misses a changed callee in another file. It also keeps an index apart from the code, so
a failed write or a second process can leave the index pointing at other code. Here an entry is one
file, written under another name and then renamed. It starts with a digest of the sources that it
was compiled from and a checksum of its content, and whatever does not match is compiled again.
"""

import hashlib
import os
import pickle
import warnings
import zlib
from collections.abc import Callable
from pathlib import Path
from typing import Any

import llvmlite
import numba
from numba.core.caching import FunctionCache
from numba.core.serialize import dumps

_CORE = Path(__file__).parents[2]
_SETTINGS = "BOUNDSCHECK", "OPT", "LOOP_VECTORIZE", "SLP_VECTORIZE", "DEBUGINFO_DEFAULT"


def _state_of_the_core() -> bytes:
    files = sorted(
        Path(folder, name)
        for folder, _, names in os.walk(_CORE)
        for name in names
        if name.endswith((".py", ".pxd"))
    )
    return hashlib.sha256(b"".join(path.read_bytes() for path in files)).digest()


_AT_IMPORT = _state_of_the_core()


class _Entries:
    """The files of one function, of which each holds the code for one signature and processor."""

    def __init__(self, stem: Path, source: Path, options: dict[str, Any]) -> None:
        flags = {name: sorted(it) if isinstance(it, set) else it for name, it in options.items()}
        settings = [getattr(numba.config, name) for name in _SETTINGS]
        self._stem, self._variant = stem, (numba.__version__, llvmlite.__version__, settings, flags)
        self._sources = _AT_IMPORT
        if source.is_file() and not source.is_relative_to(_CORE):
            self._sources += hashlib.sha256(source.read_bytes()).digest()

    def _path(self, key: Any) -> Path:
        signature, processor, _ = key
        tag = hashlib.sha256(repr((signature, processor, self._variant)).encode()).hexdigest()
        return Path(f"{self._stem}.{tag[:16]}.nbc")

    def _header(self, content: bytes) -> bytes:
        return self._sources + zlib.crc32(content).to_bytes(4, "big")

    def load(self, key: Any) -> Any:
        try:
            entry = self._path(key).read_bytes()
        except OSError:
            return None
        content = entry[len(self._header(b"")) :]
        if not entry.startswith(self._header(content)):
            return None
        try:
            stored_key, code = pickle.loads(content)
        except (ImportError, AttributeError):  # It was for a type that this program does not have.
            return None
        return code if stored_key == key else None

    def save(self, key: Any, code: Any) -> None:
        if _state_of_the_core() != _AT_IMPORT:  # The code may be of either state.
            return
        path, content = self._path(key), dumps((key, code))
        partial = path.with_suffix(f".{os.urandom(8).hex()}")
        try:
            partial.write_bytes(self._header(content) + content)
            partial.replace(path)
        finally:
            partial.unlink(missing_ok=True)

    def flush(self) -> None:
        """For `recompile`."""
        for path in self._stem.parent.glob(f"{self._stem.name}.*.nbc"):
            path.unlink(missing_ok=True)


class _Cache(FunctionCache):
    def __init__(self, function: Callable[..., Any], options: dict[str, Any]) -> None:
        super().__init__(function)
        stem = Path(self.cache_path, self._impl.filename_base)
        self._cache_file = _Entries(stem, Path(function.__code__.co_filename), options)
        self._allocates = options["_nrt"]

    def load_overload(self, sig: Any, target_context: Any) -> Any:
        # The compiler takes half a second to load, and only code that allocates needs it.
        if self._allocates:
            target_context.refresh()
        return self._load_overload(sig, target_context)

    def save_overload(self, sig: Any, data: Any) -> None:
        try:
            super().save_overload(sig, data)
        except OSError as error:
            warnings.warn(
                f"flockopt could not cache compiled code ({error.strerror}), so the next process "
                "will compile it again. NUMBA_CACHE_DIR chooses another folder.",
                stacklevel=1,
            )


def cached(compiled: Any, function: Callable[..., Any], options: dict[str, Any]) -> Any:
    """Give a kernel a cache on disk, unless nothing is writable."""
    try:
        compiled._cache = _Cache(function, options)
    except RuntimeError as error:
        if "cannot cache" not in str(error):
            raise
    return compiled
