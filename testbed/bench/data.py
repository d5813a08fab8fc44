"""The public data: read from the user's folder, or else fetched at a pinned commit into the cache."""

import csv
import gzip
import hashlib
import math
import shutil
import tarfile
import zlib
from collections.abc import Callable, Iterable, Mapping
from contextlib import suppress
from dataclasses import dataclass, field
from functools import partial
from http.client import HTTPException
from pathlib import Path, PurePosixPath
from statistics import fmean
from urllib.request import urlopen

from abrlab.cache import CacheLease
from abrlab.errors import InputError, RunError
from abrlab.storage import fingerprint, write_whole
from abrlab.textfile import read_text

_TIMEOUT_S = 60
_MOST_KEPT_BYTES = 2**29
_BY_HAND = "docs/data.md says how to make a folder for --data"
_MOST_LOG_BYTES = 2**22

Logs = dict[str, dict[str, float]]
"""QoE by algorithm, then by trace."""


@dataclass(frozen=True)
class Part:
    """A folder of the public data, or a file of published scores."""

    path: str
    origin: str
    """Its folder in the repository."""
    sha256: str
    renamed: Mapping[str, str] = field(default_factory=dict)
    log_prefixes: Mapping[str, str] = field(default_factory=dict)
    """By algorithm, if it is made from logs."""

    def store(self, files: Mapping[str, bytes], root: Path) -> None:
        if self.log_prefixes:
            write_whole(root / self.path, logs_as_csv(files, self.log_prefixes))
        else:
            for name, content in files.items():
                write_whole(root / self.path / self.renamed.get(name, name), content)

    def digest(self, root: Path) -> str:
        """A hash of file names and contents. Line endings and hidden files do not count."""
        path = root / self.path
        if self.log_prefixes:
            logs = read_logs(path)
            contents = {name: repr(sorted(logs.get(name, {}).items())).encode() for name in self.log_prefixes}
        else:
            files = (file for file in path.iterdir() if file.is_file() and not file.name.startswith("."))
            contents = {file.name: file.read_bytes().replace(b"\r\n", b"\n") for file in files}
        listing = (f"{hashlib.sha256(contents[name]).hexdigest()} {name}\n" for name in sorted(contents))
        return hashlib.sha256("".join(listing).encode(errors="replace")).hexdigest()


@dataclass(frozen=True)
class Publication:
    repository: str
    commit: str
    credit: str
    """What the data is, and who made it."""
    parts: tuple[Part, ...]


class PublicData:
    """The paths that it gives stay valid for as long as it lives."""

    def __init__(
        self, sources: Iterable[Publication], folder: Path | None, tell: Callable[[str], None]
    ) -> None:
        self._places = {part.path: (source, part) for source in sources for part in source.parts}
        self._folder, self._tell = folder, tell
        self._leases: dict[str, CacheLease] = {}
        self._found: dict[str, Path | None] = {}
        self.warnings: list[str] = []
        if folder and not folder.is_dir():
            raise InputError(
                f"{folder}: there is no such folder; without --data or ABRLAB_DATA, it is fetched"
            )

    @property
    def credits(self) -> list[str]:
        """The sources of all the data that was used."""
        sources = (self._places[path][0] for path in self._found)
        return list(dict.fromkeys(f"{source.credit} From {source.repository}." for source in sources))

    def need(self, path: str) -> Path:
        if found := self.find(path, needed=True):
            return found
        if self._folder:
            raise InputError(f"{self._folder / path} is missing; {_BY_HAND}, and without one it is fetched")
        raise RunError(_mismatch(*self._places[path]))

    def find(self, path: str, needed: bool = False) -> Path | None:
        if path not in self._found:
            source, part = self._places[path]
            root = self._folder or self._fetched(source, part if needed else None)
            present = (root / path).is_file() if part.log_prefixes else (root / path).is_dir()
            self._found[path] = root / path if present else None
            if present and not _matches(part, root):
                self.warnings.append(
                    f"{root / path} is not as published, so published scores may not compare"
                )
        return self._found[path]

    def _fetched(self, source: Publication, needed: Part | None) -> Path:
        key = fingerprint(source.commit, [part.sha256 for part in source.parts])
        if key not in self._leases:
            fetch = partial(self._fetch, source, needed)
            self._leases[key] = CacheLease("data", key, fetch, partial(_is_intact, source, needed))
        return self._leases[key].folder

    def _fetch(self, source: Publication, needed: Part | None, draft: Path) -> None:
        """A part is kept only if it has its hash."""
        self._tell(f"Fetching {source.repository} at commit {source.commit[:10]} into the cache, once.")
        self._tell(f"  {source.credit} It keeps its own licence; cite its authors if you publish.")
        folders, trial = _download(source), draft / ".unchecked"
        for part in source.parts:
            try:
                part.store(folders[part.origin], trial)
                valid = part.digest(trial) == part.sha256
            except (OSError, KeyError, ValueError, InputError):
                valid = False
            if valid:
                (draft / part.path).parent.mkdir(parents=True, exist_ok=True)
                (trial / part.path).rename(draft / part.path)
            elif part is needed:
                raise RunError(_mismatch(source, part))
        shutil.rmtree(trial, ignore_errors=True)


def _is_intact(source: Publication, needed: Part | None, root: Path) -> bool:
    """Whether a cache entry has the needed part, and each of its parts is as published."""
    with suppress(InputError):
        return all(
            _matches(part, root) for part in source.parts if part is needed or (root / part.path).exists()
        )
    return False


def _matches(part: Part, root: Path) -> bool:
    try:
        return part.digest(root) == part.sha256
    except OSError as error:
        raise InputError(f"{error.filename}: cannot be read ({error.strerror})") from None


def _mismatch(source: Publication, part: Part) -> str:
    return (
        f"{part.origin} in {source.repository} does not have the expected hash, so it is not used; {_BY_HAND}"
    )


def _download(source: Publication) -> dict[str, dict[str, bytes]]:
    """The plain files of each wanted folder. No path in the archive is ever used as a path on disk."""
    url = f"{source.repository}/archive/{source.commit}.tar.gz"
    folders: dict[str, dict[str, bytes]] = {part.origin: {} for part in source.parts}
    kept_bytes = 0
    try:
        with (
            urlopen(url, timeout=_TIMEOUT_S) as response,
            gzip.GzipFile(fileobj=response) as unzipped,
            tarfile.open(fileobj=unzipped, mode="r|") as archive,
        ):
            for member in archive:
                path = PurePosixPath(member.name)
                files = folders.get("/".join(path.parts[1:-1]))
                if files is None or not member.isfile() or path.name.startswith(".") or "\\" in path.name:
                    continue
                if (kept_bytes := kept_bytes + member.size) > _MOST_KEPT_BYTES:
                    raise RunError(f"{url} is far larger than the data that it should hold; {_BY_HAND}")
                if file := archive.extractfile(member):
                    files[path.name] = file.read()
            unzipped.read(2**20)  # tarfile can miss a truncated download, but gzip checks its trailer.
    except (OSError, EOFError, HTTPException, tarfile.TarError, zlib.error) as error:
        raise RunError(f"cannot fetch {url} ({error}); try again, or work offline: {_BY_HAND}") from None
    return folders


def read_logs(path: Path) -> Logs:
    """Published scores, from a CSV with a row for each trace and a column for each algorithm."""
    lines = csv.reader(read_text(path, _MOST_LOG_BYTES).split("\n"))
    try:
        (_, *algorithms), *rows = (row for row in lines if row)
        logs: Logs = {algorithm.strip(): {} for algorithm in algorithms}
        for trace, *scores in rows:
            for column, score in zip(logs.values(), map(float, scores), strict=True):
                if not math.isfinite(score):
                    raise ValueError(score)
                column[trace.strip()] = score
    except (ValueError, csv.Error):
        raise InputError(
            f"{path}: write a heading such as trace,Pensieve,Comyco and then each trace's name and scores, "
            "or remove the file"
        ) from None
    return logs


def logs_as_csv(files: Mapping[str, bytes], prefixes: Mapping[str, str]) -> str:
    """From Pensieve's logs, named by an algorithm's prefix and a trace. A line ends in a segment's QoE."""
    first = next(iter(prefixes.values()))
    lines = [",".join(["trace", *prefixes])]
    for trace in sorted(name.removeprefix(first) for name in files if name.startswith(first)):
        logs = (files[prefix + trace].splitlines()[1:] for prefix in prefixes.values())
        scores = (fmean(float(line.split()[-1]) for line in log if line.strip()) for log in logs)
        lines.append(",".join([trace, *(f"{score:.6f}" for score in scores)]))
    return "\n".join([*lines, ""])
