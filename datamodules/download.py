"""Published files, found on disk or downloaded and checked."""

import os
import sys
import time
from dataclasses import dataclass
from email.utils import mktime_tz, parsedate_tz
from pathlib import Path

from datamodules.errors import UserError
from datamodules.locks import Lock
from datamodules.storage import atomic, cache_folder, writable_folder

_ATTEMPTS, _MOST_WAITING = 6, 180  # for one file; seconds in all


@dataclass(frozen=True)
class Published:
    """A file of a named dataset.

    Attributes:
        name: Its path within the dataset's folder.
        url: Where its publisher keeps it.
        checksum: "sha256:..." or "md5:...", or None for a file that its publisher still revises.
    """

    name: str
    url: str
    checksum: str | None

    def find(self, root: Path, folder: str) -> Path | None:
        """The file, if it is already on this machine."""
        return next((path for base in (root, cache_folder()) if (path := base / folder / self.name).is_file()), None)

    def get(self, root: Path, folder: str) -> Path:
        """The file, downloaded first if need be: from $SHIFTCAST_MIRROR/<folder>/<name> where that is set."""
        if path := self.find(root, folder):
            return path
        mirror = os.environ.get("SHIFTCAST_MIRROR")
        url = f"{mirror.rstrip('/')}/{folder}/{self.name}" if mirror else self.url
        path = writable_folder(root, folder) / self.name
        by_hand = f"download {url} yourself and save it as {root / folder / self.name}"
        with Lock(Path(f"{path}.lock")):  # the other ranks wait here, and then find the file
            if not path.is_file():
                with atomic(path) as scratch:
                    self._download(url, scratch, by_hand)
        return path

    def _download(self, url: str, scratch: Path, by_hand: str) -> None:
        import pooch

        waited = 0.0
        for attempt in range(1, _ATTEMPTS + 1):
            try:
                pooch.HTTPDownloader(progressbar=True, timeout=30)(url, scratch, None)
                break
            except OSError as error:
                response = getattr(error, "response", None)
                reason = type(error).__name__ if response is None else f"HTTP {response.status_code}"
                cause = f"is not on this machine, and the download failed ({reason})"
                if response is None or not (response.status_code == 429 or response.status_code >= 500):
                    raise UserError(cause, by_hand, file=self.name) from error
                wait = max(_seconds(response.headers.get("Retry-After", "")), 2 ** (attempt - 1))
                if attempt == _ATTEMPTS or (waited := waited + wait) > _MOST_WAITING:
                    raise UserError(cause, f"try again in {wait:.0f} s, or {by_hand}", file=self.name) from error
                print(f"{self.name}: the server is busy ({reason}). Trying again in {wait:.0f} s.", file=sys.stderr)
                time.sleep(wait)
        algorithm, _, expected = (self.checksum or "").rpartition(":")
        if expected and pooch.file_hash(str(scratch), algorithm or "sha256") != expected.lower():
            cause = "the download does not match its checksum, so it was discarded"
            raise UserError(cause, f"try again, or {by_hand}", file=url)


def _seconds(retry_after: str) -> float:
    """The wait that a Retry-After header asks for, in seconds or as a date. 0 where it is absent or malformed."""
    if retry_after.strip().isdecimal():
        return float(retry_after)
    date = parsedate_tz(retry_after)
    return 0.0 if date is None else mktime_tz(date) - time.time()


def on_github(repository: str, commit: str, path: str, checksum: str | None) -> Published:
    """A file of a GitHub repository at a fixed commit, kept under its own name."""
    return Published(Path(path).name, f"https://raw.githubusercontent.com/{repository}/{commit}/{path}", checksum)
