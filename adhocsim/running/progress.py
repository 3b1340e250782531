"""One progress bar for a job of several runs."""

from collections.abc import Iterator

from adhocsim.running.runner import Progress


def in_parts(progress: Progress | None, count: int) -> Iterator[Progress]:
    """For each of so many equal parts, something to tell the share of that part that is done."""
    for part in range(count):

        def tell(done: float, part: int = part) -> None:
            if progress:
                progress((part + done) / count)

        yield tell
