"""From the bytes of a text file, which may be compressed, to plain text."""

import gzip
from pathlib import Path

from neulvm_ppl.errors import InputError
from neulvm_ppl.recording.limits import MAX_TEXT_BYTES, check_bytes
from neulvm_ppl.runtime.files import decoded


def read_text(path: Path) -> str:
    compressed = path.suffix.lower() == ".gz"
    check_bytes(path.stat().st_size, MAX_TEXT_BYTES)
    with gzip.open(path) if compressed else path.open("rb") as file:
        data = file.read(MAX_TEXT_BYTES + 1 if compressed else -1)
    check_bytes(len(data), MAX_TEXT_BYTES)
    text = decoded(data)
    if "\0" in text:
        raise InputError(
            "This is not a text file, or it is damaged. Other formats are known by their endings, such as .nwb, "
            ".mat, .npz and .h5.",
            code="unreadable",
        )
    return text
