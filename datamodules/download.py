"""Published files, found on disk or downloaded and checked."""

import os
from dataclasses import dataclass
from pathlib import Path

from datamodules.errors import UserError
from datamodules.storage import cache_folder, writable_folder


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
        import pooch
        from filelock import FileLock

        mirror = os.environ.get("SHIFTCAST_MIRROR")
        url = f"{mirror.rstrip('/')}/{folder}/{self.name}" if mirror else self.url
        path = writable_folder(root, folder) / self.name
        by_hand = f"download {url} yourself and save it as {root / folder / self.name}"
        pooch.get_logger().setLevel("WARNING")
        with FileLock(f"{path}.lock"):  # the other ranks wait here, and then find the file
            try:
                downloader = pooch.HTTPDownloader(progressbar=True, timeout=30)
                return Path(pooch.retrieve(url, self.checksum, path.name, path.parent, downloader=downloader))
            except ValueError as error:
                cause = "the download does not match its checksum, so it was discarded"
                raise UserError(cause, f"try again, or {by_hand}", file=url) from error
            except OSError as error:
                cause = f"is not on this machine, and the download failed ({type(error).__name__})"
                raise UserError(cause, by_hand, file=self.name) from error


def on_github(repository: str, commit: str, path: str, checksum: str | None) -> Published:
    """A file of a GitHub repository at a fixed commit, kept under its own name."""
    return Published(Path(path).name, f"https://raw.githubusercontent.com/{repository}/{commit}/{path}", checksum)
