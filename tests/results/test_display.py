"""Results print, whatever the stream's encoding."""

import io

import pytest

from pm_mvhmm import Prior
from tests.results.known import labelled_fit, mixed_selection


def printed(thing, stream):
    print(thing, file=stream)
    stream.seek(0)
    return stream.read()


@pytest.mark.parametrize("encoding", ["ascii", "cp1251", "cp1252", "cp932", "cp437"])
@pytest.mark.parametrize("make", [labelled_fit, mixed_selection, Prior])
def test_our_own_words_print_to_any_stream(make, encoding):
    thing = make()
    assert printed(thing, io.TextIOWrapper(io.BytesIO(), encoding)) == f"{thing}\n"
