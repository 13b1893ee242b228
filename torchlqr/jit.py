"""Compiles Numba kernels for one problem size, and caches them on disk.

A small size is a compile-time constant: loops unroll and scratch arrays live in registers.
All larger sizes share one general build, which keeps compile times bounded.
"""

import contextlib
import functools
import hashlib
import logging
import os
import tempfile
from collections.abc import Callable
from pathlib import Path
from typing import Any, NamedTuple

import numba
import platformdirs
from numba.core import compiler, event, types
from numba.extending import intrinsic

log = logging.getLogger(__name__)

LARGEST_SPECIALISED = 12  # states plus inputs

# Sums may be reordered and fused, but NaN and infinity keep their meaning: they mark divergence.
_OPTIONS: dict[str, Any] = {"fastmath": {"contract", "reassoc", "nsz"}, "error_model": "numpy"}


class _OptimiseLater(compiler.Compiler):
    """Leaves a function as it is until it is inlined into a kernel, where its sizes are known.

    Optimised alone, its loops would be vectorised for long arrays and could no longer be unrolled.
    If Numba renames the method that is replaced here, kernels get slower but stay right.
    """

    def __init__(self, typing_context: Any, context: Any, _: Any, *rest: Any) -> None:
        library = context.codegen().create_library("piece")
        library._optimize_final_module = lambda: None
        super().__init__(typing_context, context, library, *rest)


# For the pieces of a kernel. They allocate nothing, so they need no reference counts.
piece: Any = numba.njit(
    forceinline=True, _nrt=False, no_cpython_wrapper=True, pipeline_class=_OptimiseLater, **_OPTIONS
)
# For a part that runs seldom: it is compiled once, outside the hot loop.
routine: Any = numba.njit(forceinline=False, _nrt=False, no_cpython_wrapper=True, **_OPTIONS)
# A piece that calls `vector` or `matrix` must be part of its caller before types are inferred.
# It counts references to its arguments, which is too slow for a hot loop.
allocating_piece: Any = numba.njit(inline="always", **_OPTIONS)


@intrinsic
def seldom(typing_context: Any) -> Any:
    """Begins a `routine`. Its callers then save their registers only when they do call it."""
    return types.none(), lambda _, builder, *__: builder.function.attributes.add("cold")


class Sizes(NamedTuple):
    """The first argument of a kernel."""

    n: int  # states
    m: int  # inputs
    d: int  # n + m
    p: int  # quadratic features, d(d + 1) / 2

    @classmethod
    def of(cls, n: int, m: int) -> "Sizes":
        return cls(n, m, n + m, (n + m) * (n + m + 1) // 2)


class Seeds(NamedTuple):
    """The second argument of a kernel: the seeds that it advances side by side."""

    first: int
    size: int
    width: int  # a constant: the lanes of each number; see kernels/lanes.py


def compiled(
    kernel: Callable[..., Any], *arguments: Any, general: bool = False
) -> Callable[..., Any]:
    """Machine code for `kernel`, for arguments like these. It runs without the GIL.

    `general` asks for one build for all sizes, for a kernel that gains nothing from knowing them.
    """
    return _compile(kernel, tuple(_type_of(argument, general) for argument in arguments))


def _type_of(argument: Any, general: bool) -> Any:
    if isinstance(argument, Sizes) and argument.d <= LARGEST_SPECIALISED and not general:
        return types.NamedTuple([types.IntegerLiteral(size) for size in argument], Sizes)
    if isinstance(argument, Seeds):
        return types.NamedTuple([types.intp, types.intp, types.literal(argument.width)], Seeds)
    return numba.typeof(argument)


@functools.cache
def _compile(kernel: Callable[..., Any], signature: tuple[Any, ...]) -> Callable[..., Any]:
    # Numba's index of signatures is unsafe when processes race, so each gets its own folder.
    # A method's named tuples lie outside the digest, so the order of their fields counts here.
    fields = [getattr(each, "fields", None) for each in signature]
    folder = _cache_folder(f"{kernel.__module__}.{kernel.__name__}{signature}{fields}")
    users_folder, numba.config.CACHE_DIR = numba.config.CACHE_DIR, str(folder or "")
    try:
        dispatcher = numba.njit(kernel, nogil=True, cache=folder is not None, **_OPTIONS)
    finally:
        numba.config.CACHE_DIR = users_folder
    # On a full disk the code is compiled and only saving it fails.
    with event.install_listener("numba:compile", _Announcer()), contextlib.suppress(OSError):
        dispatcher.compile(signature)
    return dispatcher.overloads[signature].entry_point


class _Announcer(event.Listener):
    """Explains the wait when a kernel is not in the cache."""

    said = False

    def on_start(self, _: Any) -> None:
        if not self.said:
            log.info("Compiling a kernel for this problem size; later runs find it in the cache.")
        self.said = True

    def on_end(self, _: Any) -> None:
        pass


def _cache_folder(name: str) -> Path | None:
    """A writable folder for one build, or None if there is no place for it."""
    root = os.environ.get("NUMBA_CACHE_DIR") or platformdirs.user_cache_dir("torchlqr")
    folder = Path(root, _source_digest(), hashlib.sha256(name.encode()).hexdigest()[:16])
    try:
        folder.mkdir(parents=True, exist_ok=True)
        tempfile.TemporaryFile(dir=folder).close()
    except OSError:
        return None
    return folder


@functools.cache
def _source_digest() -> str:
    """Changes with any file that goes into a kernel; Numba itself watches only the outermost."""
    package = Path(__file__).parent
    sources = [package / name for name in ("jit.py", "noise.py", "linalg.py")]
    sources += sorted(package.glob("kernels/*.py"))
    return hashlib.sha256(b"".join(path.read_bytes() for path in sources)).hexdigest()[:16]
