"""A folder that holds a whole model, and of which each evaluation gets a copy."""

from __future__ import annotations

import contextlib
import shutil
from dataclasses import dataclass
from pathlib import Path


@dataclass(frozen=True)
class ModelFolder:
    """Its contents by their paths below `home`. The results may depend on the `watched` files."""

    home: Path
    folders: tuple[str, ...]
    files: tuple[str, ...]
    watched: tuple[str, ...]

    @property
    def size(self) -> int:
        return sum((self.home / name).stat().st_size for name in self.files)

    def copy_to(self, target: Path) -> None:
        for name in self.folders:
            (target / name).mkdir(parents=True, exist_ok=True)
        for name in self.files:
            # The user goes on working there. If the model needs a file that is gone, it fails and says so.
            with contextlib.suppress(FileNotFoundError):
                shutil.copy2(self.home / name, target / name)
