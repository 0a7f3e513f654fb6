"""The refusals, notes and warnings that users meet. Their words are for people, and their codes for programs."""

from typing import Self


class InputError(ValueError):
    """The input cannot be used. The message names the cause and the remedy, and `code` the kind of cause."""

    def __init__(self, *message: object, code: str = "invalid_input") -> None:
        super().__init__(*message)
        self.code = code


class Note(str):
    """A sentence about the data or a result, with a `code` that names its kind. It compares and prints as text.

    >>> note = Note("duplicates", "Kept 2 duplicate spike(s).")
    >>> note.code, note
    ('duplicates', 'Kept 2 duplicate spike(s).')
    """

    code: str

    def __new__(cls, code: str, text: str) -> Self:
        note = super().__new__(cls, text)
        note.code = code
        return note

    def __getnewargs__(self) -> tuple[str, str]:  # type: ignore[override]
        return self.code, str(self)

    @classmethod
    def of(cls, text: str) -> Self:
        """`text` itself if it is a note, and otherwise a note with the code 'other'."""
        return text if isinstance(text, cls) else cls("other", text)


class DataWarning(UserWarning):
    """The data were usable, but something in them was changed, dropped or looks doubtful."""


class InferenceWarning(UserWarning):
    """A fit or a posterior failed one of its checks."""
