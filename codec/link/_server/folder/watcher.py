"""Finding the names in a folder that may have changed."""

import os
import threading
import time
from collections.abc import Callable, Iterable, Mapping
from itertools import islice

import watchfiles

from ..._service import log
from .state import FileRecord
from .view import View

_GATHERING_MILLISECONDS = 100
# A rescan takes this fraction of a core, in bursts of so many files, and pauses at least so long.
_RESCAN_FRACTION = 0.008
_FILES_AT_A_TIME = 200
_RESCAN_SECONDS = 2
_FIRST_RETRY_SECONDS = 0.1
_LONGEST_RETRY_SECONDS = 600

Report = Callable[[Iterable[str]], None]


def follow_events(view: View, report: Report, has_ended: threading.Event) -> None:
    """Report the names of files and folders that the file system tells of, until the end."""
    root = os.path.join(view.folder, "")
    has_warned = False
    pause = _FIRST_RETRY_SECONDS
    while not has_ended.is_set():
        try:
            for events in watchfiles.watch(
                view.folder,
                watch_filter=None,
                debounce=_GATHERING_MILLISECONDS,
                step=_GATHERING_MILLISECONDS // 2,
                stop_event=has_ended,
                force_polling=False,
                ignore_permission_denied=True,
            ):
                report({path.removeprefix(root) for _, path in events if path.startswith(root)})
                pause = _FIRST_RETRY_SECONDS
        except (OSError, RuntimeError) as error:
            if not has_warned:
                log.warning("watching the folder failed, so rescans find its changes: %s", error)
            has_warned = True
            has_ended.wait(pause)
            pause = min(2 * pause, _LONGEST_RETRY_SECONDS)


def rescan(
    view: View,
    records: Mapping[str, FileRecord],
    report: Report,
    must_hurry: threading.Event,
    has_ended: threading.Event,
) -> None:
    """Keep comparing the folder with `records`, which another thread keeps, until the end.

    Once `must_hurry` is set, it makes one whole scan without a pause. It is set at the end too.
    """
    while not has_ended.is_set():
        is_hurried = must_hurry.wait(_RESCAN_SECONDS)
        must_hurry.clear()
        unseen = set(records)
        files = view.files()
        began = time.thread_time()
        while not has_ended.is_set() and (batch := list(islice(files, _FILES_AT_A_TIME))):
            changed = []
            for name, signature in batch:
                unseen.discard(name)
                record = records.get(name)
                if record is None or record.signature != signature:
                    changed.append(name)
            report(changed)
            if not is_hurried:
                must_hurry.wait((time.thread_time() - began) / _RESCAN_FRACTION)
            began = time.thread_time()
        if view.is_there and not has_ended.is_set():
            report(unseen)
