"""Writing an export to a file, while its next page is fetched."""

import pickle
import tempfile
from collections.abc import AsyncGenerator, Callable
from contextlib import aclosing
from functools import partial
from typing import Any, BinaryIO, NamedTuple

from bbext_client.exports import Format, Records
from bbext_client.files import errors_of, in_thread, write_all
from bbext_client.lookups import together


class Exported(NamedTuple):
    """`escaped` counts the cells of a table that were marked as text."""

    height: int
    records: int
    escaped: int


async def write_export(pages: AsyncGenerator[Records], form: Format, file: BinaryIO) -> int:
    """Gives the number of records. A table's rows wait in a temporary file for its header."""

    def write(records: Records) -> None:
        for piece in form.render(records):
            write_all(file, piece)

    if not form.needs_survey:
        return await _each(pages, write)
    spooling = partial(errors_of, "keep the rows in", tempfile.gettempdir())
    with spooling():
        spool = tempfile.TemporaryFile()  # noqa: SIM115

    def keep(records: Records) -> None:
        form.survey(records)
        with spooling():
            pickle.dump(records, spool)
            spool.flush()

    with spool:
        count = await _each(pages, keep)
        await in_thread(partial(write_all, file, form.head()))
        end = spool.tell()
        spool.seek(0)
        while spool.tell() < end:
            await in_thread(partial(write, pickle.load(spool)))
    return count


async def _each(pages: AsyncGenerator[Records], use: Callable[[Records], None]) -> int:
    count = 0
    async with aclosing(pages):
        page = await anext(pages, None)
        while page is not None:
            count += len(page)
            jobs: list[Any] = [partial(anext, pages, None), partial(in_thread, partial(use, page))]
            page, _ = await together(jobs)
    return count
