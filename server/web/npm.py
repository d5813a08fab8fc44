"""Players that abrlab pins but does not ship: from a given path, the cache, or npm."""

import asyncio
import base64
import hashlib
import os
import shutil
import tarfile
import tempfile
from asyncio.subprocess import DEVNULL
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path

from abrlab.cache import cache_root
from abrlab.errors import InputError, RunError
from abrlab.storage import write_whole

_NPM_PATIENCE_S = 90.0


@dataclass(frozen=True)
class NpmFile:
    """One file of one version of a package."""

    package: str
    version: str
    path: str
    integrity: str

    @property
    def file_name(self) -> str:
        return Path(self.path).name

    @property
    def cdn_url(self) -> str:
        return f"https://cdn.jsdelivr.net/npm/{self.package}@{self.version}/{self.path}"

    async def fetch(self) -> Path:
        """Its place in the cache, where npm puts it on first use. A `RunError` says why it cannot."""
        cached = cache_root() / "npm" / f"{self.package}-{self.version}" / self.file_name
        with suppress(OSError):
            if self._is_intact(cached.read_bytes()):
                return cached
        with tempfile.TemporaryDirectory(prefix="abrlab-npm-") as folder:
            await self._pack(folder)
            write_whole(cached, await asyncio.to_thread(self._unpack, Path(folder)))
        return cached

    async def _pack(self, folder: str) -> None:
        if not (npm := shutil.which("npm")):
            raise RunError("npm is not installed")
        arguments = ("pack", f"{self.package}@{self.version}", "--ignore-scripts", "--fetch-retries=0")
        process = await asyncio.create_subprocess_exec(
            npm, *arguments, "--silent", cwd=folder, stdin=DEVNULL, stdout=DEVNULL, stderr=DEVNULL
        )
        try:
            with suppress(TimeoutError):
                await asyncio.wait_for(process.wait(), _NPM_PATIENCE_S)
        finally:
            with suppress(ProcessLookupError):
                process.kill()
        if await process.wait():
            raise RunError(f"`npm pack {self.package}@{self.version}` failed")

    def _unpack(self, folder: Path) -> bytes:
        for packed in folder.glob("*.tgz"):
            with suppress(tarfile.TarError, EOFError, OSError), tarfile.open(packed, "r|gz") as archive:
                for member in archive:
                    file = archive.extractfile(member) if member.name == f"package/{self.path}" else None
                    if file and self._is_intact(script := file.read()):
                        return script
        raise RunError(f"npm's {self.package} {self.version} does not match its integrity hash")

    def _is_intact(self, script: bytes) -> bool:
        return f"sha384-{base64.b64encode(hashlib.sha384(script).digest()).decode()}" == self.integrity


@dataclass(frozen=True)
class NamedPlayer(NpmFile):
    title: str
    variable: str
    """The environment variable that may name a local copy."""


DASHJS = NamedPlayer(
    "dashjs",
    "5.3.0",
    "dist/modern/umd/dash.all.min.js",
    "sha384-zJdwI0qToBQJPUcEHqnveWGDxsPJoRq2tZW+SlOnDIWJHSaTxGGWj511YXK2U1li",
    "dash.js",
    "ABRLAB_DASHJS",
)
SHAKA = NamedPlayer(
    "shaka-player",
    "5.3.8",
    "dist/shaka-player.compiled.js",
    "sha384-e9ZO/l9dgIN7b9C9h/a1QQKx85z+m1LEVqnBYcTTILVct3HcCpbxotQcao6KyLBc",
    "Shaka",
    "ABRLAB_SHAKA",
)
PLAYERS = {"dashjs": DASHJS, "shaka": SHAKA}
"""By a scenario's `player`. Each also has an entry in adapters.js."""


class PlayerScript:
    """The local copy of a player. `given`, or else the player's variable, is its script or npm package."""

    def __init__(self, player: NamedPlayer, given: Path | None = None) -> None:
        self._player, self._script = player, None
        self._fetching = asyncio.Lock()
        if named := given or os.environ.get(player.variable):
            places = [Path(named) / tail for tail in ("", player.path, player.file_name)]
            self._script = next(filter(os.path.isfile, places), None)
            if self._script is None:
                raise InputError(
                    f"{f'--{player.package}' if given else player.variable}: there is no {player.title} at "
                    f"{named}; name {player.file_name}, or node_modules/{player.package}"
                )

    async def script(self) -> Path:
        """A `RunError` says why there is none. A page then tries the CDN."""
        async with self._fetching:
            return self._script or await self._player.fetch()


class Dashjs(PlayerScript):
    """The player of the dashboard."""

    def __init__(self, given: Path | None = None) -> None:
        super().__init__(DASHJS, given)
