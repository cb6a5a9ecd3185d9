"""Reads a page of the manual as the steps that its reader takes.

Every `sh` and `python` block is a step. An HTML comment on a line of its own, which readers do not
see, says something about the next step:

    <!-- until: TEXT -->    It keeps a terminal of its own. The page goes on once it prints TEXT.
    <!-- prints: TEXT -->   Its output holds TEXT.
    <!-- fails: TEXT -->    It fails, and its output holds TEXT.
    <!-- file: NAME -->     The block, in any language, is saved under that name and not run.
    <!-- skip: REASON -->   It is not run.

Or the comment is a step itself:

    <!-- run: COMMAND -->   A command for what the page asks of its reader in words.
    <!-- devnet -->         Starts `bbext devnet`, with any options given after a colon.
    <!-- stop -->           Ctrl-C in the newest terminal that is still open.
    <!-- needs: PROGRAM --> The rest of the page needs a program that `make test` does not.
"""

import re
from collections.abc import Iterator
from dataclasses import dataclass, field

from markdown_it import MarkdownIt

_COMMENT = re.compile(r"<!--\s*(\w+)(?::\s+(.*?))?\s*-->", re.DOTALL)
_NOTES = ("until", "prints", "fails", "file", "skip")
_SHELLS = ("bash", "shell", "console")


class GuideError(Exception):
    def __init__(self, line, message):
        super().__init__(f"line {line}: {message}")


@dataclass(frozen=True)
class Step:
    line: int
    kind: str
    text: str = ""
    notes: dict[str, str] = field(default_factory=dict)


def _items(page: str) -> Iterator[tuple[int, bool, str, str]]:
    """Blocks and comments, each with its line, whether it is a block, its name and its text."""
    for token in MarkdownIt().parse(page):
        if token.type == "fence":
            yield token.map[0] + 1, True, token.info.strip(), token.content
        elif token.type == "html_block" and token.content.lstrip().startswith("<!--"):
            comment = _COMMENT.fullmatch(token.content.strip())
            if comment is None:
                raise GuideError(token.map[0] + 1, "a comment must be one `name: text` alone")
            yield token.map[0] + 1, False, comment[1], comment[2] or ""


def read_steps(page: str) -> list[Step]:
    steps, notes = [], {}
    for line, is_block, name, text in _items(page):
        if is_block:
            if name in _SHELLS:
                raise GuideError(line, f"call the language sh, not {name}")
            kind = "file" if "file" in notes else name
            if kind in ("sh", "python", "file") and "skip" not in notes:
                steps.append(Step(line, kind, text, notes))
        elif name in _NOTES and text and name not in notes:
            notes[name] = text
            continue
        elif name == "devnet":
            steps.append(Step(line, "sh", f"bbext devnet {text}", {"until": "Ctrl-C"}))
        elif name == "run" and text:
            steps.append(Step(line, "sh", text, notes))
        elif name == "stop" or (name == "needs" and text):
            steps.append(Step(line, name, text))
        else:
            raise GuideError(line, f"the comment {name} is unknown, repeated or lacks its text")
        notes = {}
    if notes:
        raise GuideError(line, "no block follows this comment")
    return steps
