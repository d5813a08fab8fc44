"""The files that belong to a player page of the user's own."""

import os
import re
from pathlib import Path
from urllib.parse import unquote

_WITH_REFERENCES = (".html", ".htm", ".js", ".mjs", ".css", ".json")
_FILE_NAME = re.compile(r"""["'`(=]\s*([^"'`()<>=?#\n]{1,200}?\.\w{1,8})(?=["'`)?#>\s])""")


def file_beside(page: Path, name: str) -> Path | None:
    """The file that a page gets under this name. It gets none from outside its folder, and no hidden ones."""
    if name == page.name:
        return page
    if "\0" in name or any(part.startswith(".") for part in Path(name).parts):
        return None
    file = Path(os.path.realpath(page.parent / name))
    return file if file.is_relative_to(page.parent.resolve()) and os.path.isfile(file) else None


def page_files(page: Path) -> dict[str, Path]:
    """The page, the files that it names, those that they name, and so on. By name from the page's folder.

    Its whole folder would not do, because that often holds the results too.
    """
    found, unread = {page.name: page}, [page.name]
    while unread:
        name = unread.pop()
        if not name.lower().endswith(_WITH_REFERENCES):
            continue
        for text in set(_FILE_NAME.findall(found[name].read_text("utf-8", errors="replace"))):
            # An import starts at the script's folder, and a fetch at the page's.
            for base in (os.path.dirname(name), ""):
                named = os.path.normpath(os.path.join(base, unquote(text))).lstrip("/")
                if named not in found and (file := file_beside(page, named)):
                    found[named] = file
                    unread.append(named)
    return found
