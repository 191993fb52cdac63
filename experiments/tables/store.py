"""Finished rows: a file with one line of JSON for each row and seed."""

import json
import math
from contextlib import AbstractContextManager
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from aphynity_jax.errors import AphynityError
from aphynity_jax.locations import holding, replacing

ROOT = Path(__file__).resolve().parents[2]
PUBLISHED = Path(__file__).with_name("results.jsonl")

Record = dict[str, Any]
Records = dict[tuple[str, int], Record]


@dataclass(frozen=True)
class Store:
    """
    Attributes:
        file: The records.
        folder: Each row's run and log, and the locks.
    """

    file: Path
    folder: Path

    @classmethod
    def of(cls, preset: str, out: Path | None = None) -> "Store":
        """Only the tuned preset in its usual place is published."""
        folder = out or ROOT / "runs" / "tables" / preset
        published = preset == "tuned" and out is None
        return cls(PUBLISHED if published else folder / PUBLISHED.name, folder)

    @property
    def page(self) -> Path:
        return (ROOT / "docs" if self.file == PUBLISHED else self.folder) / "results.md"

    def run_folder(self, row: str, seed: int) -> Path:
        return self.folder / f"{row}-seed{seed}"

    def lock(self, name: str, wait: bool = True) -> AbstractContextManager[bool]:
        self.folder.mkdir(parents=True, exist_ok=True)
        return holding(self.folder / f"{name}.lock", wait=wait)

    def read(self) -> Records:
        lines = self.file.read_text("utf-8").splitlines() if self.file.exists() else []
        records = {}
        for number, line in enumerate(lines, start=1):
            try:
                record = json.loads(line)
                records[record["row"], record["seed"]] = record
            except (ValueError, KeyError, TypeError):
                raise AphynityError(
                    f"Line {number} of {self.file} is not a record. Delete it, and its row will be "
                    "run again."
                ) from None
        return records

    def keep(self, record: Record) -> None:
        """Add or replace a record. Readers see the old file or the new one, never a part."""
        with self.lock("records") as locked:
            records = self.read() | {(record["row"], record["seed"]): _rounded(record)}
            with replacing(self.file, locked=locked) as partial:
                partial.write_text("".join(json.dumps(records[k]) + "\n" for k in sorted(records)))


def finished(records: Records, row: str) -> list[Record]:
    """The row's seeds that did not fail."""
    return [one for (name, _), one in records.items() if name == row and "failure" not in one]


def _rounded(value: Any) -> Any:
    if isinstance(value, dict):
        return {key: _rounded(one) for key, one in value.items()}
    if isinstance(value, float):
        # JSON has no infinity, but float() reads its name.
        return float(f"{value:.5g}") if math.isfinite(value) else str(value)
    return value
