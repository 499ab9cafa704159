"""Turning generated source into functions, with compiled ones kept on disk."""

import contextlib
import hashlib
import os
import shutil
import sys
import tempfile
import threading
from collections.abc import Callable
from pathlib import Path
from types import ModuleType
from typing import Any, TypeVar

import platformdirs

from crnflow._imports import without_collecting

Kernel = Callable[..., Any]
_Built = TypeVar("_Built")

_loaded: dict[str, Kernel] = {}
_callbacks: dict[str, list[Any]] = {}
_lock = threading.RLock()


def cache_directory() -> Path:
    return Path(os.environ.get("CRNFLOW_CACHE_DIR") or platformdirs.user_cache_dir("crnflow")) / "kernels"


def load_kernel(source: str, name: str, compiled: bool) -> Kernel:
    """The function ``name`` of a generated module."""
    with _lock:
        if source not in _loaded:
            _loaded[source] = (
                _CompiledKernel(source, name) if compiled else getattr(_define(source, None), name)
            )
        return _loaded[source]


def load_callbacks(source: str, kernel: Kernel) -> list[int]:
    """The addresses of a generated module's ``CALLBACKS``. They call ``kernel``, which has been compiled."""
    assert isinstance(kernel, _CompiledKernel)

    def build(module: ModuleType, cached: bool) -> list[Any]:
        import numba

        setattr(module, kernel.name, kernel.function)
        return [
            numba.cfunc(signature, cache=cached, error_model="numpy")(getattr(module, name))
            for name, signature in module.CALLBACKS.items()
        ]

    source += f"# Linked with the kernel {_digest(kernel.source)}.\n"
    with _lock:
        if source not in _callbacks:
            _callbacks[source] = _through_cache(source, build)
        return [each.address for each in _callbacks[source]]


def unchecked(kernel: Kernel, *arguments: Any) -> Kernel:
    """A kernel that only ever gets arguments of these types, without the microsecond that Numba spends on finding them."""
    return kernel.entry(arguments) if isinstance(kernel, _CompiledKernel) else kernel


class _CompiledKernel:
    """Compiles at its first call, when the types of the arguments are known."""

    def __init__(self, source: str, name: str) -> None:
        self.source, self.name = source, name
        self.function: Any = None
        self._entry: Kernel | None = None

    def __call__(self, *arguments: Any) -> Any:
        return (self.function or self._ready(arguments))(*arguments)

    def entry(self, arguments: tuple[Any, ...]) -> Kernel:
        if self._entry is None:
            function = self._ready(arguments)
            self._entry = function.compile(tuple(map(function.typeof_pyval, arguments)))
        return self._entry

    def _ready(self, arguments: tuple[Any, ...]) -> Any:
        with _lock:
            self.function = self.function or self._compile(arguments)
        return self.function

    def _compile(self, arguments: tuple[Any, ...]) -> Kernel:
        def build(module: ModuleType, cached: bool) -> Kernel:
            import numba

            function = getattr(module, self.name)
            if cached:
                function.enable_caching()
            function.compile(tuple(map(numba.typeof, arguments)))
            return function

        return _through_cache(self.source, build)


@without_collecting()
def _through_cache(source: str, build: Callable[[ModuleType, bool], _Built]) -> _Built:
    import numba

    folder = cache_directory() / _digest(source)
    for _ in range(2):
        try:
            return build(_define(source, _write_once(folder / "kernel.py", source)), True)
        except numba.errors.NumbaError:
            raise
        except Exception:
            # A damaged entry fails in as many ways as unpickling can. Rebuild it once.
            shutil.rmtree(folder, ignore_errors=True)
    return build(_define(source, None), False)  # a read-only or full disk: compile in memory


def _digest(source: str) -> str:
    return hashlib.sha256(source.encode()).hexdigest()[:32]


def _define(source: str, path: Path | None) -> ModuleType:
    """Runs the text in memory, never the file, which only tells Numba where to keep its cache."""
    module = ModuleType(f"crnflow_kernel_{_digest(source)}")
    sys.modules[module.__name__] = module  # Numba looks the module up when it loads from the cache
    exec(compile(source, str(path or f"<{module.__name__}>"), "exec"), module.__dict__)
    return module


def _write_once(path: Path, source: str) -> Path:
    with contextlib.suppress(OSError):
        if path.read_bytes() == source.encode():
            return path
    path.parent.mkdir(parents=True, exist_ok=True)
    with tempfile.TemporaryDirectory(dir=path.parent) as folder:
        draft = Path(folder, path.name)
        draft.write_bytes(source.encode())
        # Numba keys its cache on the file's time, so racing writers must all leave the same one.
        os.utime(draft, (1e9, 1e9))
        draft.replace(path)
    return path
