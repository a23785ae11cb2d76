"""Published files, found on disk or downloaded and checked."""

import os
from dataclasses import dataclass
from importlib.metadata import version
from pathlib import Path

from datamodules.errors import UserError
from datamodules.machine.locks import Lock
from datamodules.machine.storage import cache_folder, writable_folder, writing

_BUSY = (429, 500, 502, 503, 504)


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
        from requests import RequestException

        mirror = os.environ.get("SHIFTCAST_MIRROR")
        url = f"{mirror.rstrip('/')}/{folder}/{self.name}" if mirror else self.url
        base = writable_folder(root, folder)
        by_hand = f"download {url} yourself and save it as {root / folder / self.name}"
        # urllib3 repeats a request that gets no answer or a busy one, and pooch a file that arrives cut or damaged.
        files = pooch.Pooch(base, "", {self.name: self.checksum}, {self.name: url}, retry_if_failed=2)
        with Lock(Path(f"{base / self.name}.lock")), writing(base / self.name):  # other ranks wait, and then find it
            try:
                files.fetch(self.name, downloader=_download)
            except (_Unanswered, RequestException) as error:
                reason = error if isinstance(error, _Unanswered) else type(error).__name__
                cause = f"is not on this machine, and the download failed ({reason})"
                raise UserError(cause, f"try again later, or {by_hand}", file=self.name) from error
            except ValueError:
                cause = "the download does not match its checksum, so it was discarded"
                raise UserError(cause, f"try again, or {by_hand}", file=url) from None
        return base / self.name


class _Unanswered(Exception):
    """A request on which urllib3 has given up, and which pooch is not to repeat."""


def _download(url: str, scratch: str, _: object) -> None:
    """A downloader for pooch, whose own takes no session and so no `Retry`."""
    import requests
    from tqdm import tqdm
    from urllib3 import Retry

    # Only two more tries to connect, so that a machine without a network gets its error soon.
    retry = Retry(5, connect=2, status_forcelist=_BUSY, backoff_factor=1, retry_after_max=60, raise_on_status=False)
    with requests.Session() as session:
        session.headers["User-Agent"] = f"shiftcast/{version('shiftcast')}"  # Zenodo has throttled that of requests
        for scheme in ("http://", "https://"):
            session.mount(scheme, requests.adapters.HTTPAdapter(max_retries=retry))
        try:
            response = session.get(url, stream=True, timeout=30)
        except requests.RequestException as error:
            raise _Unanswered(type(error).__name__) from error
        with response:
            if not response.ok:
                raise _Unanswered(f"HTTP {response.status_code}")
            os.unlink(scratch)  # pooch makes it private, and a dataset's folder may be shared
            size = response.raw.length_remaining
            with open(scratch, "wb") as file, tqdm(total=size, unit="B", unit_scale=True, ncols=79) as progress:
                for chunk in response.iter_content(1 << 16):
                    file.write(chunk)
                    progress.update(response.raw.tell() - progress.n if size else len(chunk))  # as sent, if compressed


def on_github(repository: str, commit: str, path: str, checksum: str | None) -> Published:
    """A file of a GitHub repository at a fixed commit, kept under its own name."""
    return Published(Path(path).name, f"https://raw.githubusercontent.com/{repository}/{commit}/{path}", checksum)
