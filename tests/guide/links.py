"""Fails if a Markdown file links to a file or a heading that does not exist, or if a source file names a missing page.

python3 tests/guide/links.py
"""

import re
import subprocess
import sys
from collections import Counter
from collections.abc import Iterator
from functools import cache
from pathlib import Path
from urllib.parse import unquote

ROOT = Path(__file__).resolve().parents[2]
FENCE = re.compile(r"\s*(`{3,}|~{3,})")
HEADING = re.compile(r"#{1,6} +(.*)")
CODE_SPAN = re.compile(r"(`+).*?\1")
# Inline links and images, the definitions of reference links, and links in HTML.
LINK = re.compile(r"""\]\(([^)\s]+)|^\[[^\]]+\]: +(\S+)|\b(?:href|src)="([^"]+)\"""")
URL = re.compile(r"[a-z][a-z0-9+.-]*:|//")
# A path from the root of the checkout, or from where the Debian package installs the manual.
NAMED_PAGE = re.compile(r"(?:(?<![\w/-])|(?<=\.\./)|(?<=/doc/tomos/))docs/[\w/-]+\.md(?:#[\w-]+)?")


def files() -> list[Path]:
    """The files that git tracks, and new ones that it does not ignore."""
    command = ["git", "ls-files", "-z", "--cached", "--others", "--exclude-standard"]
    names = subprocess.run(command, cwd=ROOT, check=True, stdout=subprocess.PIPE, text=True).stdout.split("\0")
    return sorted({ROOT / name for name in names if (ROOT / name).is_file()})


def prose(page: Path) -> Iterator[tuple[int, str]]:
    """The numbered lines that are outside fenced code."""
    open_fence = None
    for number, line in enumerate(page.read_text(encoding="utf-8").splitlines(), 1):
        fence = FENCE.match(line)
        if open_fence is None and fence:
            open_fence = fence[1]
        elif open_fence is None:
            yield number, line
        elif fence and fence[1].startswith(open_fence):
            open_fence = None


@cache
def anchors(page: Path) -> set[str]:
    """The anchors that GitHub gives to the page's headings. A repeated heading gets -1, -2 and so on."""
    counts: Counter[str] = Counter()
    for _, line in prose(page):
        if heading := HEADING.match(line):
            title = re.sub(r"\]\([^)]*\)", "", heading[1]).strip().lower()
            counts[re.sub(r"[^\w -]", "", title).replace(" ", "-")] += 1
    return {f"{name}-{repeat}" if repeat else name for name, count in counts.items() for repeat in range(count)}


def references(file: Path) -> Iterator[tuple[int, str, Path]]:
    """Each relative link or named page in a file: its line, its text, and the directory that it starts from."""
    if file.suffix == ".md":
        for number, line in prose(file):
            for link in LINK.finditer(CODE_SPAN.sub("", line)):
                target = "".join(link.groups(""))
                if not URL.match(target):
                    yield number, target, file.parent
    else:
        for number, line in enumerate(file.read_text(encoding="utf-8", errors="replace").splitlines(), 1):
            for target in NAMED_PAGE.findall(line):
                yield number, target, ROOT


def main() -> None:
    checked, broken = 0, []
    for file in files():
        for number, target, directory in references(file):
            checked += 1
            path, _, anchor = unquote(target).partition("#")
            destination = (directory / path).resolve() if path else file
            place = f"{file.relative_to(ROOT)}:{number}"
            if not destination.exists() or not destination.is_relative_to(ROOT):
                broken.append(f"{place}: {target}: no such file")
            elif anchor and destination.suffix == ".md" and anchor not in anchors(destination):
                broken.append(f"{place}: {target}: no such heading")
    if broken:
        sys.exit("\n".join([*broken, f"{len(broken)} of {checked} links are broken"]))
    print(f"{checked} links lead somewhere")


if __name__ == "__main__":
    main()
