"""The sparse file format of SDPA, in which SDPLIB is written."""

from __future__ import annotations

import gzip
import io
import math
import os
import re
import zlib
from array import array
from collections.abc import Iterator
from typing import Any, NoReturn

import numpy as np
import pymanopt

from .program import Program
from .program_problem import ProgramProblem
from .reading import from_cells

MAX_ORDER, MAX_CONSTRAINTS = 10_000_000, 100_000_000
"""The largest sizes that a header may claim."""
# A longer line holds more than the most right-hand sides, or is no text at all.
_LONGEST = 2**28
_SEPARATORS = str.maketrans("{}(),;=", "       ")
_NUMBER = re.compile(
    r"([-+]?(?:\d+\.?\d*|\.\d+))(?:[eEdD]([-+]?\d+)|([-+]\d+))?", re.ASCII
)


def read_sdpa(path: Any) -> pymanopt.Problem:
    """Read a semidefinite program from a sparse SDPA file, gzipped or not.

    The file's problem is to maximize ⟨F₀, X⟩ subject to ⟨Fᵢ, X⟩ = cᵢ. We minimize, so
    ``result.cost`` is minus the value that SDPLIB lists. The blocks lie along the
    diagonal of X = Y Yᵀ in the file's order, and the rest of X has no meaning.

    Args:
        path: The file, of order up to 10 million and up to 100 million constraints.

    Returns:
        A problem as from ``semidefinite``.

    Raises:
        ValueError: If the file is malformed. The message gives the line.
        OSError: If it cannot be opened.

    Example:
        >>> import pathlib, tempfile
        >>> from pymanopt_rankadapt import RankAdaptive
        >>> lines = ["1", "1", "2", "1.0", "0 1 1 2 3.0", "1 1 1 1 1", "1 1 2 2 1"]
        >>> with tempfile.TemporaryDirectory() as folder:
        ...     path = pathlib.Path(folder, "small.dat-s")
        ...     _ = path.write_text("\\n".join(lines))
        ...     problem = read_sdpa(path)
        >>> round(RankAdaptive(verbosity=0).run(problem).cost, 6)
        -3.0
    """
    with open(os.fspath(path), "rb") as raw:
        stream: Any = (
            gzip.GzipFile(fileobj=raw) if raw.peek(2)[:2] == b"\x1f\x8b" else raw
        )
        reader = _Reader(os.fsdecode(path), stream)
        try:
            return ProgramProblem(reader.program(), None)
        except (EOFError, zlib.error, gzip.BadGzipFile) as error:
            reader.refuse(f"the compressed file is damaged ({error})")


class _Reader:
    def __init__(self, name: str, stream: Any) -> None:
        self._name, self._line, self._lines = name, 0, self._words(stream)

    def refuse(self, reason: str) -> NoReturn:
        raise ValueError(
            f"{self._name}, line {max(self._line, 1)}: {reason}."
        ) from None

    def program(self) -> Program:
        number = self._count("the number of constraints", 0, MAX_CONSTRAINTS)
        sizes = self._vector(
            "block sizes", self._count("the number of blocks", 1, MAX_ORDER)
        )
        if not all(x and x.is_integer() for x in sizes):
            self.refuse("block sizes must be whole numbers other than zero")
        if (n := sum(map(abs, sizes))) > MAX_ORDER:
            self.refuse(f"order {n:.3g} is over the limit of {MAX_ORDER}")
        sides = np.array(self._vector("right-hand sides", number))
        owners, rows, cols, values = self._entries(number, [int(x) for x in sizes])
        # A cell stands for its mirror image too.
        values = values * (1 + (rows != cols)) * np.where(owners, 1, -1)
        terms = from_cells(int(n), number + 1, owners, rows, cols, values)
        is_cost = np.arange(number + 1) == 0
        return Program(terms.select(is_cost), terms.select(~is_cost), sides, number)

    def _entries(self, number: int, sizes: list[int]) -> tuple[Any, ...]:
        firsts = np.cumsum([0, *map(abs, sizes)]).tolist()
        places, values = array("q"), array("d")
        for words in self._lines:
            if len(words) != 5:
                self.refuse(
                    "an entry must be five numbers (matrix, block, row, column, "
                    f"value), got {len(words)}. Only the sparse format can be read"
                )
            matrix = self._index("the matrix", words[0], 0, number)
            block = self._index("the block", words[1], 1, len(sizes)) - 1
            row = self._index("the row", words[2], 1, abs(sizes[block])) - 1
            col = self._index("the column", words[3], 1, abs(sizes[block])) - 1
            if sizes[block] < 0 and row != col:
                self.refuse(f"block {block + 1} is diagonal, but this entry is not")
            first = firsts[block]
            places.extend(
                (matrix, first + min(row, col), first + max(row, col), self._line)
            )
            values.append(self._number("the value", words[4]))
        table = np.array(places).reshape(-1, 4)
        ordered = table[np.lexsort(table.T[::-1])]
        for index in np.flatnonzero((ordered[1:, :3] == ordered[:-1, :3]).all(axis=1)):
            first, self._line = ordered[index : index + 2, 3]
            self.refuse(f"line {first} has given this entry, or its mirror image")
        if len(missing := np.setdiff1d([number] if number else [], table[:, 0])):
            self.refuse(f"the file ends before any entry of matrix {missing[0]}")
        return *table.T[:3], np.array(values)

    def _words(self, stream: Any) -> Iterator[list[str]]:
        is_wide = stream.peek(2)[:2] in (b"\xff\xfe", b"\xfe\xff")
        text = io.TextIOWrapper(stream, "utf-16" if is_wide else "utf-8-sig", "replace")
        while line := text.readline(_LONGEST):
            self._line += 1
            if len(line) == _LONGEST:
                self.refuse(f"the line is longer than {_LONGEST} characters")
            line = re.split(r'["*#%\x1a]', line, maxsplit=1)[0]
            if words := line.translate(_SEPARATORS).split():
                yield words

    def _next(self, what: str) -> list[str]:
        return next(self._lines, None) or self.refuse(f"the file ends before {what}")

    def _count(self, what: str, low: int, high: int) -> int:
        return self._index(what, self._next(what)[0], low, high)

    def _vector(self, what: str, count: int) -> list[float]:
        """Numbers on one line or several. Words may follow the last."""
        found: list[float] = []
        while len(found) < count:
            words, wanted = self._next(f"all {count} {what}"), count - len(found)
            found += (self._number(f"each of the {what}", x) for x in words[:wanted])
            if len(words) > wanted and _NUMBER.fullmatch(words[wanted]):
                self.refuse(f"there are not the {count} {what} that the header gives")
        return found

    def _index(self, what: str, word: str, low: int, high: int) -> int:
        value = self._number(what, word)
        if not (value.is_integer() and low <= value <= high):
            self.refuse(
                f"{what} must be a whole number from {low} to {high}, got {word[:30]}"
            )
        return int(value)

    def _number(self, what: str, word: str) -> float:
        parts = _NUMBER.fullmatch(word)
        value = float(f"{parts[1]}e{parts[2] or parts[3] or 0}") if parts else math.nan
        if not math.isfinite(value):
            self.refuse(f"{what} must be a finite number, got {word[:30]!r}")
        return value
