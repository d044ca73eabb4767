"""Vectors on disk, each named by its content. So all evaluations share one file for a common grid."""

from __future__ import annotations

import hashlib
import os
import uuid
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from vrpopt.core.pauses import patiently
from vrpopt.simulator.dates import Kind
from vrpopt.simulator.vectors import ENTRY, Array, Vector, chunks


@dataclass(frozen=True)
class VectorFile:
    """`root` is the folder of a study's results."""

    root: Path
    name: str
    rows: int
    kind: Kind

    @classmethod
    def write(cls, root: Path, vector: Vector) -> VectorFile:
        if isinstance(vector, VectorFile) and vector.root == root:
            return vector
        digest, draft = hashlib.sha256(), root / "vectors" / f"{uuid.uuid4().hex}.tmp"
        draft.parent.mkdir(exist_ok=True)
        try:
            with draft.open("wb") as file:
                for chunk in chunks(vector):
                    digest.update(content := chunk.astype(ENTRY).tobytes())
                    file.write(content)
                written = cls(root, digest.hexdigest(), len(vector), getattr(vector, "kind", Kind.NUMBERS))
                if written.exists():
                    return written
                file.flush()
                os.fsync(file.fileno())
            # Another worker may have written the same vector meanwhile, and Windows replaces no open file.
            patiently(lambda: written.exists() or draft.replace(written.path))
        finally:
            draft.unlink(missing_ok=True)
        return written

    @classmethod
    def decode(cls, root: Path, record: dict[str, Any]) -> VectorFile:
        return cls(root, record["file"], record["rows"], Kind[record["kind"]])

    def encode(self) -> dict[str, Any]:
        return {"file": self.name, "rows": self.rows, "kind": self.kind.name}

    @property
    def path(self) -> Path:
        return self.root / "vectors" / self.name

    def exists(self) -> bool:
        return self.path.is_file() and self.path.stat().st_size == self.rows * ENTRY.itemsize

    def __len__(self) -> int:
        return self.rows

    def __getitem__(self, rows: slice, /) -> Array:
        span = range(self.rows)[rows]
        return np.fromfile(self.path, ENTRY, len(span), offset=span.start * ENTRY.itemsize)
