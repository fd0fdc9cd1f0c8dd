"""Refusing a Parquet or Feather file that would unpack past the limit, before it is unpacked.

Both formats can store a million equal values in a few bytes, so a file's own size says little.
"""

import struct
from collections.abc import Iterator, Sequence
from functools import partial
from typing import Any

import numpy as np

from credmodels._optional import require
from credmodels.files.decoding import MAX_BYTES, check_size

#: The bytes in memory of a value of Parquet's narrow types. Others take 8, or their own length.
_NARROW_TYPES = {"BOOLEAN": 1, "INT32": 4, "FLOAT": 4}


def check_parquet_size(parts: Sequence[Any]) -> None:
    """Refuse Parquet files, given as paths or as buffers, that are too large together."""
    parquet = require("pyarrow.parquet", "files")
    page_bytes = 0
    value_bytes = 0
    texts = []
    for part in parts:
        metadata = parquet.read_metadata(part)
        for group in range(metadata.num_row_groups):
            for position in range(metadata.num_columns):
                chunk = metadata.row_group(group).column(position)
                width = _NARROW_TYPES.get(chunk.physical_type, 8)
                if chunk.physical_type == "FIXED_LEN_BYTE_ARRAY":
                    width = metadata.schema.column(position).length
                elif chunk.physical_type == "BYTE_ARRAY":
                    texts.append(_TextChunk(part, metadata, group, position))
                page_bytes += chunk.total_uncompressed_size
                value_bytes += chunk.num_values * width
    check_size(max(page_bytes, value_bytes))

    # To measure the text costs as much as to read it, so two cheaper bounds are tried first.
    for bound in (_TextChunk.bound_from_pages, _TextChunk.bound_from_dictionary):
        if value_bytes + sum(map(bound, texts)) <= MAX_BYTES:
            return
    for text in texts:
        for text_bytes in text.batch_sizes():
            value_bytes += text_bytes
            check_size(value_bytes)


class _TextChunk:
    """One column of text, in one group of a Parquet file's rows."""

    def __init__(self, part: Any, metadata: Any, group: int, position: int) -> None:
        parquet = require("pyarrow.parquet", "files")
        chunk = metadata.row_group(group).column(position)
        self._open = partial(parquet.ParquetFile, part, metadata=metadata)
        self._group = group
        self._position = position
        self._name = chunk.path_in_schema
        self._count = chunk.num_values
        self._page_bytes = chunk.total_uncompressed_size
        # These are the two ways in which a text may be stored once for several rows.
        self._has_dictionary = any("DICTIONARY" in encoding for encoding in chunk.encodings)
        self._shares_prefixes = "DELTA_BYTE_ARRAY" in chunk.encodings

    def bound_from_pages(self) -> int:
        """Bound the text's bytes, since no value is longer than the pages that hold it."""
        if self._has_dictionary or self._shares_prefixes:
            return self._count * self._page_bytes
        return self._page_bytes

    def bound_from_dictionary(self) -> int:
        """Bound the text's bytes by the longest in its dictionary, which comes with any row."""
        compute = require("pyarrow.compute", "files")
        if self._has_dictionary and not self._shares_prefixes:
            first_row = next(self._batches(1), None)
            dictionary = getattr(first_row, "dictionary", ())
            if len(dictionary):
                longest = compute.max(compute.binary_length(dictionary)).as_py()
                return self._page_bytes + self._count * longest
        return self.bound_from_pages()

    def batch_sizes(self) -> Iterator[int]:
        """Yield the bytes of text in each batch of rows, without holding much of it."""
        if self._shares_prefixes:
            batch_size = int(np.clip(MAX_BYTES // self._page_bytes, 1, 1024))
            yield from map(_text_bytes, self._batches(batch_size))
        elif self._has_dictionary and not self._is_category():
            yield from map(_text_bytes, self._batches(2**20))
        else:
            yield self._page_bytes

    def _is_category(self) -> bool:
        """Whether the column stays packed in memory too."""
        types = require("pyarrow.types", "files")
        with self._open() as file:
            fields = [field for field in file.schema_arrow if field.name == self._name]
        return any(types.is_dictionary(field.type) for field in fields)

    def _batches(self, size: int) -> Iterator[Any]:
        """Yield Arrow's arrays of so many rows. Where it can, each holds a repeated text once."""
        dictionaries = [] if self._shares_prefixes else [self._position]
        with self._open(read_dictionary=dictionaries) as file:
            for batch in file.iter_batches(size, [self._group], [self._name], use_threads=False):
                yield from batch.columns


def _text_bytes(array: Any) -> int:
    """Count the bytes of an Arrow array's text, as if every row had a copy of its own."""
    pyarrow = require("pyarrow", "files")
    compute = require("pyarrow.compute", "files")
    if isinstance(array, pyarrow.ExtensionArray):
        return _text_bytes(array.storage)
    if isinstance(array, pyarrow.StructArray):
        return sum(map(_text_bytes, array.flatten()))
    if array.type.num_fields:
        # A list or a map.
        return _text_bytes(array.values)
    if isinstance(array, pyarrow.DictionaryArray):
        lengths = compute.binary_length(array.dictionary).take(array.indices)
        return compute.sum(lengths).as_py() or 0
    return array.nbytes


def check_shared_text(table: Any) -> None:
    """Refuse a table whose rows point to the same text, if their copies would be too large."""
    text_bytes = 0
    for column in table.columns:
        if str(column.type) in ("string_view", "binary_view"):
            for chunk in filter(len, column.chunks):
                # A view has 16 bytes, of which the first four give the length of its text.
                views = np.frombuffer(chunk.buffers()[1], np.uint32, 4 * len(chunk))
                text_bytes += int(views[::4].sum(dtype=np.int64))
    check_size(text_bytes)


def check_feather_size(buffer: Any) -> None:
    """Refuse a Feather file that is too large once it is decompressed.

    Arrow does not tell that size, so it is looked up in the file's metadata. The numbers of the
    fields are those in ``File.fbs`` and ``Message.fbs`` of Arrow's specification.
    """
    pyarrow = require("pyarrow", "files")
    # The file ends with the footer, the footer's length in four bytes, and "ARROW1".
    (footer_length,) = struct.unpack_from("<i", buffer, buffer.size - 10)
    footer = _Record(buffer, buffer.size - 10 - footer_length)
    blocks = footer.structs(2, "<qqq") + footer.structs(3, "<qqq")
    size = 0
    for offset, _, _ in blocks:
        message = pyarrow.ipc.read_message(buffer.slice(offset))
        batch = _Record(message.metadata, 0).child(2)
        if message.type == "dictionary":
            batch = batch.child(1)
        is_compressed = batch.position_of(3) is not None
        for start, length in batch.structs(2, "<qq"):
            # Compressed data begin with their full length, or with -1 if they were left as is.
            if is_compressed and length:
                (full_length,) = struct.unpack_from("<q", message.body, start)
                size += max(full_length, length)
            else:
                size += length
    check_size(size)


class _Record:
    """A table of FlatBuffers, the format of Arrow's metadata, found through a pointer to it."""

    def __init__(self, buffer: Any, pointer: int) -> None:
        self.buffer = buffer
        self.start = pointer + self._number("<I", pointer)

    def _number(self, layout: str, position: int) -> int:
        return struct.unpack_from(layout, self.buffer, position)[0]

    def position_of(self, field: int) -> int | None:
        """Find a field, or return None if it is absent."""
        # The record's directory gives its own length, the record's, and each field's offset.
        directory = self.start - self._number("<i", self.start)
        entry = 4 + 2 * field
        if entry >= self._number("<H", directory):
            return None
        offset = self._number("<H", directory + entry)
        return self.start + offset if offset else None

    def child(self, field: int) -> "_Record":
        """Return the record that a field points to."""
        pointer = self.position_of(field)
        if pointer is None:
            raise ValueError("its metadata are incomplete")
        return _Record(self.buffer, pointer)

    def structs(self, field: int, layout: str) -> list[tuple[int, ...]]:
        """Return the list that a field points to, whose items have this layout."""
        if self.position_of(field) is None:
            return []
        start = self.child(field).start
        length = self._number("<I", start) * struct.calcsize(layout)
        return list(struct.iter_unpack(layout, self.buffer.slice(start + 4, length)))
