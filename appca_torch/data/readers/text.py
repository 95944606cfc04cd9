"""Delimited text. Regular blocks go straight to Polars; only irregular ones are read line by line."""

import csv
import io
import re
from collections.abc import Iterator
from contextlib import suppress
from dataclasses import dataclass
from itertools import chain
from pathlib import Path

import numpy as np
import polars as pl

from appca_torch.data import limits
from appca_torch.data.options import ReadOptions, setting
from appca_torch.data.readers import separators
from appca_torch.data.readers.cells import decimal_mark
from appca_torch.data.readers.decoding import TextFile
from appca_torch.data.readers.grid import grid_table, transposed
from appca_torch.data.readers.header import HEAD_ROWS, Header, Row, Shape, find_header, is_value
from appca_torch.data.readers.preamble import empatica_start, read_preamble
from appca_torch.data.readers.separators import BLANKS, COMMENT, split
from appca_torch.data.readers.table import Batch, Table, check_shape
from appca_torch.errors import InputError

MOST_FOOTER_LINES = 20
MOST_LINES_IN_A_CELL = 5


def open_text(path: Path, options: ReadOptions) -> Table:
    notes: list[str] = []
    file = TextFile(path, options, notes)
    first, progress = next(file.blocks())
    lines = [line.decode() for line in first.split(b"\n", HEAD_ROWS)[:HEAD_ROWS]]
    if first.lstrip()[:1] in (b"{", b"<") and not any(is_value(re.split(r"[,;\s]", x)[0]) for x in lines):
        raise InputError("it holds JSON, XML or HTML, not a table. Export it as CSV.")
    declared = separators.declared(lines)
    if declared:
        lines[0] = ""
    separator = options.separator or declared or separators.find_separator(lines)
    if separator == " ":
        separator = separators.spaces_or_blanks(lines)
    packing = f", {file.packing}" if file.packing else ""
    format = f"{separators.WORDS.get(separator, 'delimited')} text{packing}"
    if options.transpose:
        return _read_transposed(file, separator, format, options)
    ended = [line for line in lines[-12:] if line.strip()]
    semicolons = separator == "," and 2 * sum(line.rstrip().endswith(";") for line in ended) > len(ended)
    if semicolons:  # WISDM ends each record with one
        lines = [line.rstrip().removesuffix(";") for line in lines]
    rows = [[] if COMMENT.match(line) else split(line, separator) for line in lines]
    if (widest := max(map(len, rows))) > limits.MAX_CHANNELS + 1:
        check_shape(len(rows), widest, options)
    shape = Shape(rows, options)
    header = _find_header(lines, rows, separator, shape, options)
    empatica = empatica_start(rows, header)
    header.start += 2 * bool(empatica)
    body = [row for row in rows[header.start :] if any(row)]
    complete = progress == 1 and len(lines) < HEAD_ROWS
    width = len(header.names)
    while (complete or any(header.names)) and width > 1 and not header.names[width - 1]:
        if any(row[width - 1] for row in body if len(row) >= width):
            break
        width -= 1  # a separator at the end of each line
    check_shape(len(body) if complete else first.count(b"\n"), width, options, any(header.names))
    parser = _Parser(
        file,
        separator,
        semicolons,
        header.start,
        width,
        _fewest_fields(body, shape, separator),
        shape,
        [rows[i] for i in header.rows],
    )
    table = Table(format, header.names[:width], parser.batches, parser.probes, header.units, header.rates)
    table.notes, table.place, table.typed_by_hand = notes, "line", True
    commas = any("," in cell for row in body[:200] for cell in row) if separator != "," or b'"' in first else False
    table.decimal = options.decimal or (decimal_mark(chain(*body[:200]), separator) if commas else ".")
    above = min(header.rows, default=header.start)
    read_preamble(table, lines[:above], rows[:above])
    if empatica:
        table.start, table.rate = empatica
    table.format += f", data from line {header.start + 1}" if header.start > 1 else ""
    table.format += ", decimal comma" * (table.decimal == ",") + ", no column names" * (not any(table.names))
    return table


def _find_header(lines: list[str], rows: list[Row], separator: str, shape: Shape, options: ReadOptions) -> Header:
    """The names may stand in a comment, as NumPy writes them."""
    if isinstance(options.header, int) and options.header <= len(lines):
        comments = [options.header - 1]
    else:
        header = find_header(rows, shape, options)
        if header.rows or options.header == "none":
            return header
        comments = [i for i in range(header.start) if lines[i].strip()][-2:]
    for i in comments:
        if mark := COMMENT.match(lines[i]):
            text = '"' * mark[0].count('"') + lines[i][mark.end() :]
            readings = (split(text, s) for s in ((",", separator) if separator == BLANKS else (separator,)))
            row = next((r for r in readings if shape.used <= len(r) <= shape.width), [])
            if not any(is_value(cell) or cell.endswith(":") for cell in row):
                rows[i] = row
    return find_header(rows, shape, options)


def _fewest_fields(body: list[Row], shape: Shape, separator: str) -> int:
    """Some programs leave off empty fields at the end of a line. Otherwise a short line is damage."""
    if separator == BLANKS:
        return min(shape.usual_width, max(shape.numeric, default=0) + 1)
    lengths = sorted(map(len, body))
    return min(max(shape.numeric, default=0) + 1, lengths[min(max(1, len(lengths) // 20), len(lengths) - 1)])


def _read_transposed(file: TextFile, separator: str, format: str, options: ReadOptions) -> Table:
    columns, size = [], 0
    for block, _ in file.blocks():
        size += len(block)
        limits.check_size(size, limits.MAX_LOADED_BYTES, "Save it with one sample to a line.")
        for line in block.decode().split("\n"):
            if not COMMENT.match(line) and any(cells := split(line, separator)):
                columns.append(pl.Series(cells, dtype=pl.String))
                check_shape(len(cells), len(columns), options)
    table = grid_table(transposed(columns), f"{format}, transposed", options, separator)
    table.place, table.notes = "field", file.notes
    return table


@dataclass
class _Parser:
    file: TextFile
    separator: str
    semicolons: bool
    skip: int
    width: int
    fewest: int
    shape: Shape
    header_rows: list[Row]

    def batches(self) -> Iterator[Batch]:
        line = self.skip + 1
        for i, (block, progress) in enumerate(self.file.blocks()):
            if i == 0:
                block = b"".join(block.split(b"\n", self.skip)[self.skip :])
            lines = block.count(b"\n")
            if progress == 1:
                block = self._without_footer(block, line)
            frame, offsets = self._parse(block, line)
            if len(frame):
                yield Batch(frame, offsets + line, progress)
            line += lines

    def probes(self) -> list[pl.DataFrame]:
        frames = []
        for block in self.file.probes():
            with suppress(InputError):  # reading in earnest will report it, with its line
                frames.append(self._parse(block, 0)[0])
        return frames

    def _parse(self, block: bytes, line: int) -> tuple[pl.DataFrame, np.ndarray]:
        if self.semicolons:
            block = re.sub(rb";[ \t]*\n", b"\n", block).replace(b";", b"\n")
        if self.separator == BLANKS:
            block = block.replace(b"\t", b" ")
            while b"  " in block:
                block = block.replace(b"    ", b" ").replace(b"  ", b" ")
            block = block.replace(b"\n ", b"\n").replace(b" \n", b"\n").removeprefix(b" ")
        frame = self._parse_regular(block)
        return self._parse_lines(block, line) if frame is None else (frame, np.arange(len(frame)))

    def _parse_regular(self, block: bytes) -> pl.DataFrame | None:
        """None unless every line is a row of data with all its fields."""
        separator = self.separator[0]
        fields = len(split(block[: block.find(b"\n")].decode(), self.separator))
        if not max(self.width, 1) <= fields <= self.width + 8:
            return None
        schema = dict.fromkeys(_column_names(fields), pl.String)
        try:
            frame = pl.read_csv(block, has_header=False, separator=separator, schema=schema)
        except pl.exceptions.PolarsError:
            return None
        columns, rows = frame.get_columns(), len(frame)
        if b'"' in block:
            if rows != block.count(b"\n"):
                return None
            frame = frame.select(pl.all().replace("", None))
            columns = frame.get_columns()
        if columns[-1].null_count() and (fields == 1 or block.count(separator.encode()) != rows * (fields - 1)):
            return None
        if any(column.null_count() < rows for column in columns[self.width :]):
            return None
        starts = [row[0] for row in self.header_rows if row[0]]
        if columns[0].str.contains(r"^\s*(#|//|%|```|$)").any() or (starts and columns[0].is_in(starts).any()):
            return None
        if any(columns[1].eq(row[1]).any() for row in self.header_rows if not row[0] and row[1:] and fields > 1):
            return None
        return frame if fields == self.width else frame[:, : self.width]

    def _parse_lines(self, block: bytes, line: int) -> tuple[pl.DataFrame, np.ndarray]:
        lines = ("\n" if COMMENT.match(text) or not text.strip(" \n") else text for text in io.StringIO(block.decode()))
        reader = csv.reader(lines, delimiter=self.separator[0], skipinitialspace=self.separator != " ")
        rows, offsets, read = [], [], 0
        names = {tuple(row) for row in self.header_rows}
        starts = {row[0] for row in names}
        with suppress(csv.Error):
            for row in reader:
                if reader.line_num - read > MOST_LINES_IN_A_CELL:
                    break
                offset, read = read, reader.line_num
                if not row or (row[0].strip() in starts and tuple(map(str.strip, row)) in names):
                    continue
                if len(row) != self.width:
                    if not "".join(row).strip():
                        continue
                    row = self._fitted(row, line + offset)
                rows.append(row)
                offsets.append(offset)
        if read < reader.line_num:
            raise InputError(f'line {line + read} opens a quote (") that is not closed. Remove or close it.')
        columns = zip(*rows, strict=True) if rows else [()] * self.width
        frame = pl.DataFrame(
            dict(zip(_column_names(self.width), columns, strict=True)),
            dict.fromkeys(_column_names(self.width), pl.String),
        )
        return frame.select(pl.all().replace("", None)), np.array(offsets, dtype=int)

    def _fitted(self, row: Row, line: int) -> Row:
        if len(row) < self.fewest or "".join(row[self.width :]).strip():
            text = self.separator[0].join(row)
            raise InputError(
                f"line {line} has {len(row)} fields where the table has {self.width}: {text[:60]!r}. "
                f"Correct or remove it; if it holds the column names, set {setting('header', line)}."
            )
        return row[: self.width] + [""] * (self.width - len(row))

    def _without_footer(self, block: bytes, line: int) -> bytes:
        """Leaves out totals, closing remarks and a last line that was cut short."""
        cut_short = not block.endswith(b"\n")
        block = block.rstrip(b"\n ") if self.separator != " " else block.rstrip(b"\n")
        tail = block.rsplit(b"\n", MOST_FOOTER_LINES + 1)
        for _ in range(MOST_FOOTER_LINES):
            if len(tail) < 2:
                break
            text = tail[-1].decode().rstrip(";" if self.semicolons else "")
            if text.count('"') % 2 and block.count(b'"') % 2 == 0:  # it closes a cell of several lines
                break
            row = [] if COMMENT.match(text) else split(text, self.separator)
            short = len(row) < self.fewest or (cut_short and self._ends_early(row, tail[-12:-1]))
            if any(row) and not short and not self.shape.is_footer(row):
                break
            if any(row):
                why = "is cut short" if short and self.shape.count(row)[0] else "is not data"
                number = line + sum(part.count(b"\n") + 1 for part in tail[:-1])
                note = f"Line {number}, at the end, {why} and is left out: {text[:40]!r}."
                self.file.notes += [note] * (note not in self.file.notes)
            tail.pop()
            cut_short = False
        return b"\n".join([*tail, b""])

    def _ends_early(self, row: Row, before: list[bytes]) -> bool:
        """Without a line end, a last value is cut if it is no number, or has fewer digits than usual."""
        above = [split(line.decode(), self.separator) for line in before if b"\n" not in line]
        ends = [cells[-1] for cells in above if cells]
        if len(row) < min(map(len, filter(None, above)), default=0):
            return True
        if not row or not row[-1] or not ends or not all(map(is_value, ends)):
            return False
        *usual, last = (len(re.split(r"[.,]", cell + ".")[1]) for cell in (*ends, row[-1]))
        broken = re.fullmatch(r"[-+]|[-+]?[\d.,]+[eE][-+]?", row[-1])
        return bool(broken) or (is_value(row[-1]) and len(usual) > 8 and len(set(usual)) == 1 and last < usual[0])


def _column_names(width: int) -> list[str]:
    return [f"column_{i}" for i in range(width)]
