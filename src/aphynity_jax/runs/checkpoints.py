"""Orbax checkpoints of any pytree of host arrays."""

import hashlib
import json
import logging
import math
import os
import re
import shutil
import time
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import jax
import numpy as np

from aphynity_jax.errors import AphynityError, AphynityWarning

SECONDS_BETWEEN = 5.0
_KEPT = 2
_DIGEST_BYTES = 32


class Checkpoints:
    """The last two states of a computation, by step. In a distributed job, process 0 writes."""

    def __init__(self, path: Path) -> None:
        self.path = path
        self._saved_at = time.monotonic()
        self._step: int | None = None

    @property
    def due(self) -> bool:
        """Whether enough work has been done since the last save to be worth another."""
        return time.monotonic() - self._saved_at >= SECONDS_BETWEEN

    def save(self, step: int, tree: Any) -> None:
        if step == self._step or jax.process_index() != 0:
            return
        packed = _pack(tree)
        try:
            self.path.mkdir(parents=True, exist_ok=True)
            # What a killed save left, and any later step that could not be restored.
            for entry in self.path.iterdir():
                if not entry.name.isdecimal() or int(entry.name) >= step:
                    shutil.rmtree(entry, ignore_errors=True)
            with self._manager() as (manager, args):
                manager.save(step, args=args.StandardSave(packed), force=True)
            # Orbax notes the absolute path in these, and reads only whether they exist.
            for marker in self.path.rglob("commit_success.txt"):
                marker.write_text("")
        except (OSError, ValueError) as error:
            # TensorStore reports the system's refusal as a long ValueError.
            code = re.search(r"os_error_code='(\d+)'", str(error))
            reason = os.strerror(int(code[1])) if code else getattr(error, "strerror", 0) or error
            raise AphynityError(
                f"Cannot write a checkpoint in {self.path}: {reason}. Earlier ones are intact: "
                "free some space, then go on with --resume (resume=True)."
            ) from None
        for old in self._steps()[_KEPT:]:
            shutil.rmtree(self.path / str(old), ignore_errors=True)
        self._saved_at, self._step = time.monotonic(), step

    def restore(self, like: Any) -> tuple[int, Any] | None:
        """The latest sound step and its tree, which has the structure of `like`. None if none."""
        found, unsound = None, []
        for step in self._steps():
            try:
                with self._manager() as (manager, args):
                    packed = manager.restore(step, args=args.StandardRestore())
                found, self._step = (step, _unpack(packed, like)), step
                break
            except Exception:  # Each layer of Orbax has its own errors for a damaged file.
                unsound.append(str(step))
        if unsound:
            instead = f"goes on from checkpoint {found[0]}" if found else "starts again"
            warnings.warn(
                f"Checkpoint {' and '.join(unsound)} in {self.path} is truncated, damaged or from "
                f"another version, so training {instead}.",
                AphynityWarning,
                stacklevel=2,
            )
        self._saved_at = time.monotonic()
        return found

    def _steps(self) -> list[int]:
        names = [entry.name for entry in self.path.glob("*")]
        return sorted((int(name) for name in names if name.isdecimal()), reverse=True)

    @contextmanager
    def _manager(self) -> Iterator[tuple[Any, Any]]:
        # Slow to import, and only needed here.
        import orbax.checkpoint as ocp

        me = jax.process_index()
        options = ocp.CheckpointManagerOptions(
            create=False,
            enable_async_checkpointing=False,
            # As the only active process, this one never waits for another.
            multiprocessing_options=ocp.options.MultiprocessingOptions(
                primary_host=me, active_processes={me}, barrier_sync_key_prefix=f"process{me}"
            ),
        )
        logger = logging.getLogger("absl")
        was_disabled, logger.disabled = logger.disabled, True
        try:
            with ocp.CheckpointManager(self.path.resolve(), options=options) as manager:
                yield manager, ocp.args
        finally:
            logger.disabled = was_disabled


def _pack(tree: Any) -> dict[str, np.ndarray]:
    """All leaves as one array: Orbax refuses empty ones, and spends milliseconds on each."""
    leaves = [(jax.tree_util.keystr(k), np.asarray(a)) for k, a in jax.tree.leaves_with_path(tree)]
    index = json.dumps([(key, leaf.dtype.str, leaf.shape) for key, leaf in leaves]).encode()
    body = b"".join([index, b"\n", *(leaf.tobytes() for _, leaf in leaves)])
    return {"packed": np.frombuffer(hashlib.sha256(body).digest() + body, np.uint8)}


def _unpack(packed: dict[str, np.ndarray], like: Any) -> Any:
    digest, body = (part.tobytes() for part in np.split(packed["packed"], [_DIGEST_BYTES]))
    index, _, values = body.partition(b"\n")
    if hashlib.sha256(body).digest() != digest:
        raise ValueError("The checksum differs.")
    patterns, structure = jax.tree.flatten_with_path(like)
    leaves, offset = [], 0
    for (key, dtype, shape), (path, pattern) in zip(json.loads(index), patterns, strict=True):
        if key != jax.tree_util.keystr(path):
            raise ValueError("The structure differs.")
        leaf = np.frombuffer(values, dtype, math.prod(shape), offset).reshape(shape).copy()
        leaves.append(leaf.item() if type(pattern) in (bool, int, float) else leaf)
        offset += leaf.nbytes
    return jax.tree.unflatten(structure, leaves)
