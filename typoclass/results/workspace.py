"""Where a running fit keeps its labels: in its output, in a temporary store, or in memory."""

from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass, replace

from typoclass.results import store
from typoclass.results.labels import ScratchFolder, StoredLabels
from typoclass.results.output import new_result
from typoclass.results.result import Result
from typoclass.results.times import detached_times, write_times
from typoclass.storage import files
from typoclass.storage.locations import Location, locate


@dataclass(frozen=True)
class Workspace:
    """The store at `location` is moved to `output` once complete, or else lasts as `scratch` does.

    With no location, everything stays in memory.
    """

    location: str | None = None
    output: Location | None = None
    scratch: ScratchFolder | None = None

    def write(self, result: Result) -> None:
        """Complete the output. A temporary store takes only what must stay out of memory."""
        if self.location and not self.scratch:
            store.complete(self.location, result)
        elif self.location and result.times and result.times.lazy:
            write_times(result.times, self.location)

    def attach(self, result: Result) -> Result:
        """Point the result's labels and times to where they lie once the workspace is closed."""
        place = self.location if self.output is None else locate(self.output)
        labels = result.labels
        if place:
            labels = StoredLabels(place, len(labels), self.scratch, result.settings.trims)
        return replace(
            result, labels=labels, times=detached_times(result.times, place, self.scratch)
        )


@contextmanager
def new_workspace(
    output: Location | None,
    is_lazy: bool,
    overwrite: bool,
    resume: bool,
    require_same: Callable[[str], None],
) -> Iterator[Workspace]:
    """Open the `output`. Without one, rows that are not in memory get a temporary store."""
    if output is None and not is_lazy:
        yield Workspace()
        return
    with ExitStack() as stack:
        if output is None:
            scratch = ScratchFolder()
            store.begin(location := scratch.path)
        else:
            scratch = None
            location = stack.enter_context(new_result(output, overwrite, resume, require_same))
        yield Workspace(location, output, scratch)
        files.tidy(location, "work")
