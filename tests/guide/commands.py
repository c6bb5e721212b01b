"""Writes docs/reference/commands.md from the help of the binary that $TOMOS names.

With --check it writes nothing, and fails if the page is stale. Either way it fails if the source code names an
environment variable that the page would leave out.
"""

import argparse
import difflib
import os
import re
import subprocess
import sys
from collections.abc import Iterator
from dataclasses import dataclass, field
from pathlib import Path

ROOT = Path(__file__).resolve().parents[2]
PAGE = ROOT / "docs/reference/commands.md"
REGENERATE = "cargo build --workspace && TOMOS=target/debug/tomos python3 tests/guide/commands.py"
CRATES = ["admin", "chunkstore", "codec", "gateway"]
# A string that is nothing but the name of a variable, as opposed to a message that mentions one.
VARIABLE_IN_SOURCE = re.compile(r'"((?:TOMOS_|MINIO_|PG)[A-Z0-9_]+)"|env::var(?:_os)?\("(\w+)"')
# Only unit tests read the first two. PATH is not a setting.
NOT_SETTINGS = {"TOMOS_SEEDS", "TOMOS_FIRST_SEED", "PATH"}
# These mean the same to every command that has them, so the page describes them once.
SHARED_FLAGS = {
    "status": ["--log-format", "--log", "--admin-url", "--json"],
    "server add": ["--wait", "--yes"],
}
# `tomos server --help` is about chunk servers. These words reach the parser of MinIO's command line instead.
MINIO_HELP = ["server", "./data", "-hS."]

INTRODUCTION = f"""\
<!-- Generated. Change the help in admin/src or the text in tests/guide/commands.py, then run:
     {REGENERATE} -->
# Commands

Every command, flag and environment variable of `tomos`. `tomos help COMMAND` prints the same for one command.
[The guide](../guide/concepts.md) explains words such as shard, layout and catalog. A *server* is one drive.

A flag overrides its variable, and an empty variable counts as unset. `serve` and `chunk-server` warn of any `TOMOS_…`
variable that they do not know. Secrets are among the [variables that have no flag](#variables-that-have-no-flag)."""

SHARED_INTRODUCTION = """\
## Shared flags

Every command takes `--help`, and `tomos --version` prints the version. All but `tomos server DIR` take `--log` and
`--log-format`. Each command below says which of the others it takes."""

VARIABLES = """\
## Variables that have no flag

Each secret can also be read from a file: put its path in the same variable with `_FILE` after it, such as
`TOMOS_SECRET_KEY_FILE`. Setting both forms is an error.

| Secret | Read by | Meaning |
|---|---|---|
| `TOMOS_ACCESS_KEY`, `TOMOS_SECRET_KEY` | `serve` | The root key. Without them, one is made at the first start and \
kept in `DIR/credentials` |
| | commands that operate a store, `bench s3` | The key to act with |
| `TOMOS_CLUSTER_SECRET` | `serve`, `chunk-server` | Authenticates gateways and chunk servers to each other. It is \
the same on all, and has at least 8 characters |
| `TOMOS_MASTER_KEY` | `serve`, `salvage` | 32 bytes in base64, which encrypt the keys of encrypted objects and the \
stored secrets |
| `TOMOS_OLD_MASTER_KEY` | `serve`, `salvage` | The previous master key, while it is being \
[rotated](operations.md#the-master-key) |
| `TOMOS_REMOTE_ACCESS_KEY`, `TOMOS_REMOTE_SECRET_KEY` | `remote add` | The other store's key |
| `TOMOS_WEBHOOK_TOKEN` | `webhook add` | A bearer token to send with each event |
| `MINIO_ROOT_USER`, `MINIO_ROOT_PASSWORD` | `server DIR` | The root key, if Tomos's own variables give none |
| `MINIO_ACCESS_KEY`, `MINIO_SECRET_KEY` | `server DIR` | Older names for those |

| Variable | Read by | Meaning |
|---|---|---|
| `TOMOS_DRIVES`, `TOMOS_CHUNK_SERVERS` | `serve` | Used if `TOMOS_DRIVE` or `TOMOS_CHUNK_SERVER` is unset. All four \
take comma-separated lists |
| `MINIO_DOMAIN`, `MINIO_SERVER_URL`, `MINIO_DEFAULT_BUCKETS`, `MINIO_API_CORS_ALLOW_ORIGIN` | `server DIR` | \
`--domain`, `--s3-url`, `--bucket` and `--cors-origin` of `serve`. The last is `*` by default |
| `PGPASSWORD`, `PGSSLMODE`, `PGSSLROOTCERT`, `PGCHANNELBINDING` | commands given a `postgres://` URL | As in \
PostgreSQL's own clients, for what the URL leaves out |
| `PGSSLCRL` | the same | Refused, since lists of revoked certificates are not supported |
| `AWS_ACCESS_KEY_ID`, `AWS_SECRET_ACCESS_KEY`, `AWS_SESSION_TOKEN` | `bench s3` | The key to sign with, if Tomos's \
own variables give none |
| `SSL_CERT_FILE`, `SSL_CERT_DIR` | whatever would trust the system's certificates | The certificates to trust \
instead |"""


@dataclass(frozen=True)
class Parameter:
    """A flag or a positional argument."""

    spelling: str
    meaning: str
    default: str
    variable: str

    @property
    def name(self) -> str:
        return next(word for word in self.spelling.split() if not word.endswith(","))


@dataclass
class Command:
    name: str
    about: str
    usage: str = ""
    subcommands: list[str] = field(default_factory=list)
    groups: dict[str, list[Parameter]] = field(default_factory=dict)
    notes: list[str] = field(default_factory=list)
    examples: list[str] = field(default_factory=list)

    def parameters(self) -> list[Parameter]:
        return [parameter for group in self.groups.values() for parameter in group]


def help_of(binary: Path, words: list[str]) -> str:
    """The environment is empty, since help shows the values of variables. The binary's own name does not count."""
    output = subprocess.run(["tomos", *words], executable=binary, env={}, check=True, stdout=subprocess.PIPE)
    return output.stdout.decode()


def parse_parameter(entry: str) -> Parameter:
    spelling, *rest = re.split(r"\s{2,}", entry.strip(), maxsplit=1)
    text = re.sub(r"\n +- (\S+): +(.*)", lambda value: f"<br>`{value[1]}`: {value[2]}", "".join(rest))
    text = " ".join(text.replace("Possible values:", "").split())
    annotation = re.compile(r" ?\[(env|default|possible values): ([^\]]*)\]")
    annotations = dict(annotation.findall(text))
    meaning = annotation.sub("", text).replace(" <br>", "<br>")
    if values := annotations.get("possible values"):
        choice = "One of " + ", ".join(f"`{value}`" for value in values.split(", "))
        meaning = f"{meaning}. {choice}" if meaning else choice
    return Parameter(spelling, meaning, annotations.get("default", ""), annotations.get("env", "").rstrip("="))


def parse_command(name: str, text: str) -> Command:
    # A section begins after a blank line, at the left margin.
    about, *sections = re.split(r"\n\n(?=\S)", text.strip())
    command = Command(name, about)
    for section in sections:
        title, _, body = section.partition("\n")
        if title.startswith("Usage: "):
            command.usage = "tomos " + title.removeprefix("Usage: ").removeprefix("tomos ")
        elif title == "Commands:":
            command.subcommands = [word for word in re.findall(r"(?m)^  (\S+)", body) if word != "help"]
        elif title in ("Example:", "Examples:"):
            command.examples = [line.strip() for line in body.splitlines()]
        elif title.endswith(":") and body.startswith("  "):
            parameters = map(parse_parameter, re.split(r"\n(?= {2,6}[-<\[])", body))
            group = "Argument or flag" if title in ("Arguments:", "Options:") else title.removesuffix(":")
            command.groups.setdefault(group, []).extend(it for it in parameters if it.name != "--help")
        else:
            command.notes.append(section)
    return command


def walk(binary: Path, words: list[str]) -> Iterator[Command]:
    command = parse_command(" ".join(words), help_of(binary, [*words, "--help"]))
    yield command
    for word in command.subcommands:
        yield from walk(binary, [*words, word])


def marked_up(text: str) -> str:
    """Sets the flags and variables of a help text as code, and keeps its stars from becoming emphasis."""
    code = re.compile(r"(`[^`]*`)|((?<![\w-])--[a-z][a-z0-9-]*|\b(?:TOMOS|AWS)_[A-Z_…]+|\b_FILE|\*)")
    return code.sub(lambda match: match[1] or f"`{match[2]}`", text)


def table(header: list[str], rows: list[list[str]]) -> str:
    """Leaves out the columns that are empty."""
    columns = [column for column in range(len(header)) if any(row[column] for row in rows)]
    head, *body = ("| " + " | ".join(row[it].replace("|", "\\|") for it in columns) + " |" for row in [header, *rows])
    return "\n".join([head, "|---" * len(columns) + "|", *body])


def parameter_table(title: str, parameters: list[Parameter]) -> str:
    rows = [
        [f"`{it.spelling}`", marked_up(it.meaning), marked_up(it.default), it.variable and f"`{it.variable}`"]
        for it in parameters
    ]
    return table([title, "Meaning", "Default", "Variable"], rows)


def describe(command: Command, shared: list[Parameter]) -> Iterator[str]:
    """The paragraphs about one command."""
    yield f"{'#' * (1 + len(command.name.split()))} tomos {command.name}"
    summary = marked_up(command.about).removesuffix(".") + "."
    if command.subcommands:
        yield summary
    else:
        logging = command.groups.get("Logging", [])
        flags = ", ".join(f"`{it.name}`" for it in command.parameters() if it in shared and it not in logging)
        yield summary + (f" [Shared flags](#shared-flags): {flags}." if flags else "")
        examples = [f"$ {line}" for line in command.examples]
        yield "\n".join(["```text", f"Usage: {command.usage}", *examples, "```"])
    for title, group in command.groups.items():
        if own := [it for it in group if it not in shared]:
            yield parameter_table(title, own)
    yield from map(marked_up, command.notes)


def render(binary: Path) -> str:
    root, *commands = walk(binary, [])
    by_name = {command.name: command for command in commands}
    shared = [it for name, flags in SHARED_FLAGS.items() for it in by_name[name].parameters() if it.name in flags]
    index = [[f"[`{name}`](#tomos-{name})", marked_up(by_name[name].about)] for name in root.subcommands]
    last_of_server = by_name[f"server {by_name['server'].subcommands[-1]}"]
    commands.insert(commands.index(last_of_server) + 1, parse_command("server DIR", help_of(binary, MINIO_HELP)))
    paragraphs = [
        INTRODUCTION,
        table(["Command", "What it does"], index),
        *map(marked_up, root.notes),
        SHARED_INTRODUCTION,
        parameter_table("Flag", shared),
        *(paragraph for command in commands for paragraph in describe(command, shared)),
        VARIABLES,
    ]
    return "\n\n".join(paragraphs) + "\n"


def variables_in_source() -> set[str]:
    sources = (file.read_text(encoding="utf-8") for crate in CRATES for file in (ROOT / crate / "src").rglob("*.rs"))
    return {"".join(groups) for text in sources for groups in VARIABLE_IN_SOURCE.findall(text)} - NOT_SETTINGS


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--check", action="store_true", help="fail if the page is stale, and write nothing")
    is_check = parser.parse_args().check
    binary = Path(os.environ.get("TOMOS", "")).resolve()
    if not binary.is_file():
        sys.exit(f"TOMOS must be the path of the binary, as in:\n  {REGENERATE}")
    page = render(binary)
    if missing := sorted(name for name in variables_in_source() if f"`{name}`" not in page):
        sys.exit(
            f"The code reads {', '.join(missing)}, which the page would leave out. Add each that has no flag to "
            f"VARIABLES in tests/guide/commands.py, then run:\n  {REGENERATE}"
        )
    if not is_check:
        PAGE.write_text(page, encoding="utf-8")
        return
    written = PAGE.read_text(encoding="utf-8") if PAGE.exists() else ""
    if written != page:
        changes = difflib.unified_diff(written.splitlines(), page.splitlines(), "page", "help", n=0, lineterm="")
        sys.exit("\n".join([*changes, f"{PAGE.relative_to(ROOT)} is stale. Run:\n  {REGENERATE}"]))


if __name__ == "__main__":
    main()
