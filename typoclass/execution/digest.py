"""A digest of this package's source, which tells apart two copies with one version number."""

import hashlib
from collections.abc import Iterator
from importlib.resources import files
from importlib.resources.abc import Traversable


def source_digest(package: Traversable) -> str:
    """Hash the names and the text of a package's modules, wherever and however it is installed."""
    digest = hashlib.sha256()
    for name, module in _modules(package, ""):
        text = module.read_bytes().replace(b"\r\n", b"\n")  # Git may check out either line end
        digest.update(b"%b\0%b\0" % (name.encode(), text))
    return digest.hexdigest()[:12]


def _modules(folder: Traversable, prefix: str) -> Iterator[tuple[str, Traversable]]:
    for entry in sorted(folder.iterdir(), key=lambda entry: entry.name):
        if entry.name.endswith(".py") and entry.name.removesuffix(".py").isidentifier():
            yield prefix + entry.name, entry
        elif entry.name.isidentifier() and entry.name != "__pycache__" and entry.is_dir():
            yield from _modules(entry, f"{prefix}{entry.name}/")


#: Computed once in each process, so a worker that outlives an upgrade keeps its old one.
SOURCE_DIGEST = source_digest(files("typoclass"))
