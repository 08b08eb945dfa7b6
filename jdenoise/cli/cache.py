"""JAX's persistent compilation cache. It is kept private, since its entries are machine code."""

import os
import re
import stat
from contextlib import suppress
from pathlib import Path

from jdenoise.errors import warn

MAX_BYTES = 256 * 2**20
ENTRY_NAME = re.compile(r".*-[0-9a-f]{64}-(cache|trace)")  # nothing else in the folder is ever deleted


def use_compilation_cache() -> None:
    """From now on, keep what this process compiles in the user's cache, if that is on and private."""
    if (folder := private_folder()) is None:
        return
    import jax

    # JAX's own size limit would not count our traces, which lie in the same folder.
    prune(folder, MAX_BYTES)
    jax.config.update("jax_compilation_cache_dir", str(folder))
    jax.config.update("jax_persistent_cache_min_compile_time_secs", 0.0)
    jax.config.update("jax_persistent_cache_enable_xla_caches", "none")


def private_folder() -> Path | None:
    """Create the cache folder. None if caching is off, JAX has its own cache, or the folder is unsafe."""
    chosen = os.environ.get("JDENOISE_CACHE_DIR")
    if chosen in ("", "off") or os.environ.get("JAX_COMPILATION_CACHE_DIR"):
        return None
    try:
        folder = (Path(chosen).expanduser() if chosen else _user_cache() / "jdenoise").resolve()
        for missing in reversed([path for path in (folder, *folder.parents) if not path.exists()]):
            missing.mkdir(mode=0o700, exist_ok=True)
        if _is_private(folder):
            return folder
    except (OSError, RuntimeError):  # such as a read-only or unknown home
        return None
    warn(f"the compilation cache is off, as others can write to {folder}")
    return None


def prune(folder: Path, max_bytes: int) -> None:
    """Keep the most recently used entries that fit."""
    with suppress(OSError):  # another run may be pruning too
        entries = {path: path.stat() for path in folder.iterdir() if ENTRY_NAME.fullmatch(path.name)}
        for path in sorted(entries, key=lambda path: -max(entries[path].st_atime, entries[path].st_mtime)):
            max_bytes -= entries[path].st_size
            if max_bytes < 0 or not entries[path].st_size:
                path.unlink(missing_ok=True)


def _user_cache() -> Path:
    configured = Path(os.environ.get("XDG_CACHE_HOME", ""))
    return configured if configured.is_absolute() else Path.home() / ".cache"


def _is_private(folder: Path) -> bool:
    if not hasattr(os, "geteuid"):  # Windows keeps a profile private by other means
        return True
    user, own = os.geteuid(), folder.stat()
    if own.st_uid != user or own.st_mode & (stat.S_IWGRP | stat.S_IWOTH):
        return False
    # Whoever can write to a folder above could swap ours for theirs, unless that folder is sticky, like /tmp.
    for above in (parent.stat() for parent in folder.parents):
        is_personal_group = above.st_gid == user
        shared = stat.S_IWOTH if is_personal_group else stat.S_IWOTH | stat.S_IWGRP
        if above.st_uid not in (0, user) or (above.st_mode & shared and not above.st_mode & stat.S_ISVTX):
            return False
    return True
