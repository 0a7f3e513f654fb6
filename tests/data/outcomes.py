"""What came of a reading, in the forms that tests compare."""

import pytest

from neulvm_ppl.errors import InputError
from neulvm_ppl.io.read import read


def counts(recording):
    return [len(train) for train in recording.spike_times]


def codes(recording):
    return [note.code for note in recording.notes]


def words(recording, code):
    return " ".join(note for note in recording.notes if note.code == code)


def refusal(code, source, **options):
    """The message with which `source` is refused, which must have this code."""
    with pytest.raises(InputError) as caught:
        read(source, **options)
    assert caught.value.code == code, caught.value
    return str(caught.value)
