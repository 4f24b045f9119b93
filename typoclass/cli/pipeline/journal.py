"""What a pipeline has written and from what, so that it skips and replaces only its own work."""

import hashlib
import json
import os
from pathlib import Path
from typing import Any

from typoclass.errors import InputError
from typoclass.storage import files
from typoclass.storage.locations import is_url
from typoclass.storage.replacing import PARTIAL

JOURNAL = "pipeline.json"
_MARK = "typoclass_pipeline"


def digest(value: Any) -> str:
    return hashlib.sha256(json.dumps(value, sort_keys=True).encode()).hexdigest()[:32]


def stamp(path: str) -> str | None:
    """Sum up the names, sizes and times of the files at a path; None if there are none."""
    if is_url(path):
        return digest(path)
    found = []
    for ending in ("", PARTIAL):
        top = path + ending
        below = (os.path.join(at, name) for at, _, names in os.walk(top) for name in names)
        for file in below if os.path.isdir(top) else [top] if os.path.lexists(top) else []:
            if os.path.basename(file) != ".DS_Store":
                status = os.stat(file, follow_symlinks=os.path.exists(file))
                found.append((file[len(path) :], status.st_size, status.st_mtime_ns))
    return digest(sorted(found)) if found else None


class Journal:
    """For each output, by name: its stamp, the recipe that made it, and whether it is finished.

    A recipe is the digest of a step's settings and of its inputs' stamps.
    """

    def __init__(self, folder: str) -> None:
        self.folder = folder
        self.outputs: dict[str, dict[str, Any]] = {}
        self.begun: list[str] | None = None
        if (text := files.get_bytes(folder, JOURNAL)) is None:
            return
        try:
            saved = json.loads(text)[_MARK]
            self.outputs, self.begun = dict(saved["outputs"]), saved["begun"]
        except (ValueError, KeyError, TypeError):
            raise InputError(
                f"{Path(folder, JOURNAL)} is not a pipeline's journal; move it away, or choose "
                "another --output-dir."
            ) from None
        self.settle()

    def require_ours(self, output: str) -> None:
        """Refuse an output that holds anything but what the pipeline left there."""
        entry = self.outputs.get(Path(output).name, {})
        if stamp(output) not in (None, entry.get("stamp")):
            why = "has changed since the pipeline wrote it" if entry else "is not this pipeline's"
            raise InputError(
                f"{output} {why}, and would be lost; move it away, or choose another --output-dir."
            )

    def holds(self, output: str, recipe: str, *, finished: bool) -> bool:
        """Say whether the output is there, made by this recipe, and finished or not."""
        entry = self.outputs.get(Path(output).name, {})
        same = entry.get("recipe") == recipe and entry.get("finished") == finished
        return same and stamp(output) is not None

    def begin(self, output: str, recipe: str) -> None:
        """Claim an output that is written in place, which a killed run would leave half done."""
        self.begun = [Path(output).name, recipe]
        self._save()

    def settle(self) -> None:
        """Take note of whatever a step that began and did not finish has left."""
        if self.begun:
            (name, recipe), self.begun = self.begun, None
            output = os.path.join(self.folder, name)
            if stamp(output) not in (None, self.outputs.get(name, {}).get("stamp")):
                self.record(output, recipe, finished=False)
            else:
                self._save()

    def record(self, output: str, recipe: str, *, finished: bool) -> None:
        self.begun = None
        entry = {"stamp": stamp(output), "recipe": recipe, "finished": finished}
        self.outputs[Path(output).name] = entry
        self._save()

    def _save(self) -> None:
        saved = {_MARK: {"outputs": self.outputs, "begun": self.begun}}
        files.put_bytes(self.folder, JOURNAL, json.dumps(saved, indent=1).encode())
