"""Results print, whatever the stream's encoding."""

import io
from contextlib import redirect_stdout

import pytest

from pm_mvhmm import Prior, Selection
from tests.models import random_panel
from tests.results.known import SETTINGS, failure, labelled_fit, mixed_selection


def printed(thing, stream):
    print(thing, file=stream)
    stream.seek(0)
    return stream.read()


@pytest.mark.parametrize("encoding", ["ascii", "cp1251", "cp1252", "cp932", "cp437"])
@pytest.mark.parametrize("make", [labelled_fit, mixed_selection, Prior])
def test_our_own_words_print_to_any_stream(make, encoding):
    thing = make()
    assert printed(thing, io.TextIOWrapper(io.BytesIO(), encoding)) == f"{thing}\n"


@pytest.mark.parametrize(
    ("encoding", "shown"),
    [("utf-8", "Forlì, юг"), ("cp1251", r"Forl\xec, юг"), ("ascii", r"Forl\xec, \u044e\u0433")],
)
def test_labels_are_escaped_only_where_standard_output_lacks_their_letters(encoding, shown):
    failed = failure(3, "EII-II", "2×3 at Forlì, юг")
    selection = Selection(random_panel(), [failed], SETTINGS, "bic")
    with redirect_stdout(io.TextIOWrapper(io.BytesIO(), encoding)) as stream:
        assert f"2x3 at {shown}\n" in printed(selection, stream)
        assert "2×3 at Forlì, юг" in selection._repr_html_()
