"""Whether the header is the header, and whether each line below it is a row.

A table's first rows show which columns hold figures: numbers, amounts, dates and times. A line
that breaks that pattern where other things are found (under the header, after a blank line, at the
end) gets a note on weak evidence, and stops the load on strong. Nothing below the header is ever
left out on a guess. With `--header-line` the user vouches for the table, and doubts become notes.
"""

import re
from collections import Counter
from collections.abc import Iterator
from statistics import median_high, median_low

from bbext_client.bulk.header import Row
from bbext_client.bulk.reading import Reading, counted, excerpt, folded

SAMPLE_ROWS = 50

_FIGURE = re.compile(r"\W{0,4}\d[\d\W]{0,40}(T[\d:.+-]{5,30}Z?|[eE][+-]?\d+)?")
_LETTER = re.compile(r"[^\W\d]")
_MISSING = {"na", "n/a", "n.a.", "#n/a", "nan", "null", "none", "nil", "unknown", "\\n", "tbd"}
_UNIT = re.compile(r"\(.*\)|\[.*\]")
_SUM = re.compile(
    r"\s*(grand |sub-? ?)?(total[es]?|sum|summe|gesamt(summe)?|totaal|somme|suma|итого|合计|合計)"
    r"\s*(:\s*|\(.*\)\s*)?",
    re.IGNORECASE,
)
_RULE = re.compile(r"[\s:+]*[-=]{2}[-=\s:+]*")
_ASIDE = re.compile(r"(#+|//) +\w|```|\(\d+ rows?( affected)?\)")
_SUSPECT = frozenset("#/`(-=:+ ")


class Doubts:
    def __init__(self, header: Row, key_column: int, sample: list[Row], reading: Reading) -> None:
        self._header, self._key_column, self._reading = header, key_column, reading
        self._titles = list(map(folded, header.filled))
        self._sample = [row for row in sample if row.filled]
        self._figures = Counter(i for row in self._sample for i in _figures(row))
        self._words = Counter(i for row in self._sample for i in _words(row))
        self._usual_size = median_low([len(row.cells) for row in self._sample] or [0])
        self._usually_filled = median_high([len(row.filled) for row in self._sample] or [0])
        end = max(i for i, title in enumerate(header.cells) if title.strip())
        self._may_end_empty = any(not "".join(row.cells[end:]).strip() for row in self._sample)
        blank = {row.number for row in sample if not row.filled}
        self._after_blank = {row.number for row in self._sample if row.number - 1 in blank}
        if len(self._after_blank) == len(self._sample) > 2:
            # A blank line before every row sets none apart.
            self._after_blank.clear()
        self._spaced = bool(blank and self._sample) and not self._after_blank
        self._asides_are_rows = sum(map(_is_aside, self._sample)) > max(2, len(self._sample) / 2)

    def check_header(self, above: list[Row]) -> None:
        header, reading = self._header, self._reading
        for row in self._sample:
            if any(map(reading.names_key, row.cells)) and self._rivals_header(row):
                self._either(header, row)
        if above and _outranks(above, header):
            self._either(above[-1], header)
        if len(header.cells) == 1 and header.delimiter and len(self._sample) > 1:
            for delimiter in ";\t|":
                counts = {row.cells[0].count(delimiter) for row in self._sample}
                if len(counts) == 1 and counts != {0}:
                    self._doubt(self._sample[0], f"is divided by {delimiter!r}, unlike the header")
        if left_out := [row for row in above if row.filled]:
            reading.note(
                "header",
                f"the header is on {reading.at(header.number)}, {excerpt(header.cells)}; "
                f"{counted(len(left_out), reading.unit)} above it left out, "
                f"from {excerpt(left_out[0].cells)}",
            )

    def checked(self, rows: Iterator[Row]) -> Iterator[Row]:
        """The rows that are not blank. Cheap tests pick out the few that get a costly check."""
        key_column, title = self._key_column, self._header.cells[self._key_column].strip().lower()
        last, blank = None, False
        for row in rows:
            cells = row.cells
            text = "".join(cells)
            if not text.strip():
                blank = not self._spaced
                continue
            key = cells[key_column] if key_column < len(cells) else ""
            if key.strip().lower() == title:
                self._check_repeat(row)
            if text[0] in _SUSPECT:
                self._check_aside(row)
            if "\n" in text and row.delimiter:
                self._check_quotes(row)
            if len(text) == len(key) and self._usually_filled > 1 and " " in key.strip():
                self._note(row, "has nothing but a key, like a heading or a page number")
            if _SUM.fullmatch(key):
                self._check_sum(row, key, is_last=False)
            yield row
            # A row that is plainly wrong has been refused by now, with the better message.
            if len(cells) > len(self._header.cells) and row.delimiter:
                self._check_surplus(row)
            if '"' in text and row.delimiter and _is_split(cells):
                self._doubt(row, "has a quoted text that is split, as its quote starts no cell")
            if blank or last is None:
                self._check_pattern(row, after_blank=blank, is_first=last is None)
            last, blank = row, False
        if last is not None:
            for label in (last.cells[key_column], last.filled[0]):
                if _SUM.fullmatch(label) and not self._is_category(last, label):
                    self._check_sum(last, label, is_last=True)
            self._check_pattern(last, after_blank=False, is_first=False)

    def _rivals_header(self, row: Row) -> bool:
        """Whether this row, which has a cell that names the key, may be the true header."""
        if self._repeats_header(row):
            return False
        if row.number in self._after_blank or len(row.filled) > len(self._titles) + 1:
            return self._reading.names_key(row.filled[0]) or not _figures(row)
        words, _ = self._against_pattern(row)
        return not _figures(row) and bool(words or _figures(self._header))

    def _repeats_header(self, row: Row) -> bool:
        return list(map(folded, row.filled)) == self._titles

    def _check_repeat(self, row: Row) -> None:
        if row.cells == self._header.cells:
            raise self._reading.fault(row.number, "it repeats the header; remove it")
        pairs = zip(row.cells, self._header.cells, strict=False)
        same = sum(folded(cell) == folded(title) != "" for cell, title in pairs)
        if self._rivals_header(row):
            self._either(self._header, row)
        elif same > 1 or self._repeats_header(row):
            self._doubt(row, "looks like the header again")
        else:
            self._note(row, "has the key field's name for its key")

    def _check_aside(self, row: Row) -> None:
        if _is_aside(row) and not self._asides_are_rows:
            self._doubt(row, "looks like a comment or a ruled line")

    def _check_quotes(self, row: Row) -> None:
        """Look for two stray quotes, which join all the rows between them into one cell."""
        lines = row.delimiter.join(row.cells).split("\n")
        parts = [Row(0, line.split(row.delimiter)) for line in lines if line.strip()]
        if (
            len(parts) < 2
            or len(row.cells) < 2
            or {len(p.cells) for p in parts} != {len(row.cells)}
        ):
            return
        cause = f"has quotes that join {len(parts)} lines, each of which looks like a row"
        columns = self._figure_columns(row)
        if row.delimiter == "\t" or (columns and all(columns <= _figures(p) for p in parts)):
            self._doubt(row, cause)
        else:
            self._note(row, cause)

    def _check_surplus(self, row: Row) -> None:
        """An empty cell too many is a stray delimiter at the end, or one that shifts the rest."""
        size = len(row.cells)
        cause = f"has {size} cells, the last empty, and the header has {len(self._header.cells)}"
        if size > self._usual_size and self._may_end_empty:
            self._doubt(row, cause)
        else:
            self._note(row, cause)

    def _check_sum(self, row: Row, label: str, *, is_last: bool) -> None:
        adds_up = bool(self._figure_columns(row) & _figures(row))
        if adds_up and (is_last or label.strip().lower().startswith(("sub", "grand"))):
            self._doubt(row, "looks like a total")
        if is_last:
            text = f"the last row, {label.strip()!r}, is a record like the others"
            self._reading.notes["has the name of a total"] = text
        else:
            self._note(row, "has the name of a total")

    def _is_category(self, row: Row, label: str) -> bool:
        """Whether `label` is not the row's key, and other rows have it too."""
        others = (other for other in self._sample if other.number != row.number)
        return label != row.cells[self._key_column] and any(label in o.cells for o in others)

    def _check_pattern(self, row: Row, *, after_blank: bool, is_first: bool) -> None:
        filled = row.filled
        if len(filled) == 1 and self._usually_filled > 2 and len(filled[0].split()) > 3:
            self._doubt(row, "looks like a remark")
        words, figures = self._against_pattern(row)
        odd_key = self._key_column in words
        if not (odd_key or (words and not figures)):
            if after_blank and not is_first:
                self._note(row, "follows a blank line")
            return
        cause = "has words where other rows have figures"
        heading = not figures and (
            (sum(self._words[i] <= 1 for i in words) > 1 and len(self._sample) > 2)
            or (is_first and bool(_figures(self._header)))
            or (is_first and all(_UNIT.fullmatch(row.cells[i].strip()) for i in words))
        )
        if after_blank or heading:
            self._doubt(row, cause)
        else:
            self._note(row, cause)

    def _against_pattern(self, row: Row) -> tuple[set[int], set[int]]:
        """Among the columns of figures, those where `row` has words and where it has figures."""
        columns = self._figure_columns(row)
        return columns & _words(row), columns & _figures(row)

    def _figure_columns(self, row: Row) -> set[int]:
        """The columns where the other sampled rows have over twice as many figures as words."""
        sampled = bool(self._sample) and row.number <= self._sample[-1].number
        figures, words = (_figures(row), _words(row)) if sampled else (set(), set())
        return {
            column
            for column, count in self._figures.items()
            if count - (column in figures) > 2 * (self._words[column] - (column in words))
        }

    def _either(self, first: Row, second: Row) -> None:
        reading = self._reading
        if reading.header_line is not None:
            if first is self._header:
                self._note(second, "looks like a header")
            return
        raise reading.fault(
            first.number,
            f"either this, {excerpt(first.cells)}, or {reading.at(second.number)}, "
            f"{excerpt(second.cells)}, may be the header; say which with --header-line",
        )

    def _doubt(self, row: Row, cause: str) -> None:
        """Stop the load, or only make a note if the user has named the header's line."""
        reading, header = self._reading, self._header.number
        if reading.header_line is None:
            raise reading.fault(
                row.number,
                f"{excerpt(row.cells)} {cause}; remove it, or say --header-line {header} "
                f"if {reading.at(header)} is the header and all below it are rows",
            )
        self._note(row, cause)

    def _note(self, row: Row, cause: str) -> None:
        reading, topic = self._reading, re.sub(r"\d", "", cause)
        if topic not in reading.notes:
            place = f"{reading.at(row.number)}, {excerpt(row.cells)},"
            reading.note(topic, f"{place} {cause}; it is read as a row")


def _outranks(above: list[Row], header: Row) -> bool:
    """Whether the row just above the header may be the true one, and the header a row of data."""
    width, previous = len(header.filled), above[-1]
    if width == 1:
        return [len(row.filled) for row in above[-3:]] == [1] * 3
    if len(previous.filled) != width or previous.cells[0].startswith("#"):
        return False
    return bool(_figures(header)) or not re.search(r"\d|:", "".join(previous.cells))


def _is_aside(row: Row) -> bool:
    cells = row.filled
    return bool(_ASIDE.match(row.cells[0])) or all(map(_RULE.fullmatch, cells))


def _is_split(cells: list[str]) -> bool:
    """Whether a quote opens inside one cell, and closes at the end of a later one."""
    odd = [cell for cell in cells if cell.count('"') % 2]
    return len(odd) > 1 and bool(re.search(r'"\w', odd[0])) and odd[1].endswith('"')


def _figures(row: Row) -> set[int]:
    return {i for i, cell in enumerate(row.cells) if _FIGURE.fullmatch(cell.strip())}


def _words(row: Row) -> set[int]:
    """The columns with text that is no figure, and does not stand for a missing one."""
    cells = ((i, cell.strip()) for i, cell in enumerate(row.cells))
    return {
        i
        for i, cell in cells
        if _LETTER.search(cell) and cell.lower() not in _MISSING and not _FIGURE.fullmatch(cell)
    }
