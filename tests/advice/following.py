"""Provoke a warning, and then follow its advice."""

import re
import warnings
from contextlib import contextmanager

_MOST_SENTENCES = 3
# The dots of "y.where" and "0.5" have no space after them.
_END_OF_SENTENCE = re.compile(r"[.?](?:\s+|$)")


@contextmanager
def warned(pattern):
    """Expect a warning that matches `pattern`, and none of over three sentences.

    It gives a list, which holds the matching messages once the block has ended.
    """
    matching = []
    with warnings.catch_warnings(record=True, action="always", category=UserWarning) as caught:
        yield matching
    messages = [str(each.message) for each in caught if each.category is UserWarning]
    matching.extend(message for message in messages if re.search(pattern, message))
    assert matching, messages
    for message in messages:
        assert 1 <= len(_END_OF_SENTENCE.findall(message)) <= _MOST_SENTENCES, message
