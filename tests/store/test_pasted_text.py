"""No-break spaces in TOML that was pasted from a web page."""

import tomllib

import pytest

from edges_archive.store._support.pasted_text import with_plain_spaces


@pytest.mark.parametrize("space", ["\u00a0", "\u202f", "\u2003", "\u200b", "\ufeff"])
def test_typeset_spaces_go_but_quoted_text_stays(space):
    pasted = (
        '_[cut]_# it\'s a remark\nthreshold_=_0.2\nnames = ["a_\\"_#",_\'b_\',_"""c\n_"_"""]\n'
    ).replace("_", space)
    names = [name.replace("_", space) for name in ('a_"_#', "b_", 'c\n_"_')]
    assert tomllib.loads(with_plain_spaces(pasted)) == {"cut": {"threshold": 0.2, "names": names}}
