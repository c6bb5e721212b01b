"""Runs the commands of a page of the guide, as they are written: `TOMOS=BINARY run.py PAGE...`.

All `sh` blocks of a page run in one shell, in an empty directory. The shell has a network and processes of its own, so
the default ports are free and nothing outlives it. docs/internals/testing.md describes the `<!-- test: -->` comments.
"""

import fcntl
import os
import re
import shlex
import socket
import struct
import subprocess
import sys
import tempfile
import textwrap
from pathlib import Path

HERE = Path(__file__).resolve().parent
TIME_LIMIT = 240
PIECE = re.compile(
    r"<!-- test: (?P<word>\w+),?(?P<rest>.*?)-->|^(?P<indent> *)```(?P<language>\w*)\n(?P<code>.*?)^(?P=indent)```$",
    re.DOTALL | re.MULTILINE,
)


def script_of(page: Path) -> tuple[str, int, int]:
    """Gives the page as a shell script, and the numbers of blocks that it runs and skips."""
    text = page.read_text()
    lines = [f"source {shlex.quote(str(HERE / 'steps.sh'))}"]
    ran = skipped = 0
    word, rest = "", ""
    for piece in PIECE.finditer(text):
        line_number = text.count("\n", 0, piece.start()) + 1
        place = f"{page.name}:{line_number}"
        lines.append(f"guide_place={shlex.quote(place)}")
        if piece["word"] == "run":
            lines.append(piece["rest"].strip())
        elif piece["word"] == "store":
            lines.append("start_store")
        elif piece["word"] == "server" or (piece["word"] == "skip" and piece["rest"].strip()):
            word, rest = piece["word"], piece["rest"].strip()
        elif piece["word"]:
            sys.exit(f"{place}: a test comment is `run COMMAND`, `store`, `server [PORT]` or `skip, REASON`")
        elif piece["language"] == "sh":
            code = textwrap.dedent(piece["code"])
            if word != "skip":
                lines.append(f"start_server {shlex.quote(code)} {shlex.quote(rest)}" if word else code)
            ran, skipped, word = ran + (word != "skip"), skipped + (word == "skip"), ""
        elif piece["language"] in ("bash", "shell", "console") or word:
            sys.exit(f"{place}: commands go in an `sh` block, right after their test comment")
    return "\n".join(lines), ran, skipped


def bring_loopback_up() -> None:
    set_flags, up = 0x8914, 1
    with socket.socket() as handle:
        fcntl.ioctl(handle, set_flags, struct.pack("16sH22x", b"lo", up))


def run(page: Path) -> bool:
    script, ran, skipped = script_of(page)
    with tempfile.TemporaryDirectory() as scratch:
        home, programs, script_file = (Path(scratch, name) for name in ("home", "bin", "page.sh"))
        home.mkdir()
        programs.mkdir()
        (programs / "tomos").symlink_to(Path(os.environ["TOMOS"]).resolve())
        script_file.write_text(script)
        clients = Path(os.environ.get("CARGO_TARGET_DIR", HERE.parents[1] / "target"), "venv/bin").resolve()
        path = [programs, Path(sys.prefix, "bin") if sys.prefix != sys.base_prefix else clients, os.environ["PATH"]]
        environment = {
            "PATH": os.pathsep.join(map(str, path)),
            "HOME": str(home),
            "LANG": "C.UTF-8",
            "AWS_EC2_METADATA_DISABLED": "true",
        }
        isolate = ["unshare", "--map-root-user", "--net", "--pid", "--mount-proc", "--kill-child"]
        command = [*isolate, sys.executable, str(HERE / "run.py"), "--inside", str(script_file)]
        done = subprocess.run(
            command, cwd=home, env=environment, stdin=subprocess.DEVNULL, timeout=TIME_LIMIT, check=False
        )
    print(f"{page.name}: {'FAILED' if done.returncode else 'passed'}; {ran} blocks to run, {skipped} to skip")
    return done.returncode == 0


def main(arguments: list[str]) -> None:
    if not arguments:
        sys.exit(__doc__)
    if arguments[0] == "--inside":
        bring_loopback_up()
        os.execvp("bash", ["bash", arguments[1]])
    outcomes = [run(Path(page)) for page in arguments]
    sys.exit(0 if all(outcomes) else 1)


if __name__ == "__main__":
    main(sys.argv[1:])
