"""Messages advise an option as a study file spells it, or as the command line does."""

import numpy as np
import pytest

from simstudy import InputError
from simstudy.datafile.options import setting, spelled_as_flags
from tests.datafile.reading import read, written


@pytest.mark.parametrize(
    ("key", "value", "in_a_file", "as_flags"),
    [
        ("drop_rows", [2, np.int64(15)], "drop_rows = [2, 15]", "--drop-rows 2,15"),
        ("missing", [-99, "a, b"], 'missing = [-99, "a, b"]', "--missing -99 --missing 'a, b'"),
        ("decimal", ",", 'decimal = ","', '--decimal ","'),
    ],
)
def test_a_setting_has_both_spellings(key, value, in_a_file, as_flags):
    with spelled_as_flags():
        assert setting(key, value) == as_flags
    assert setting(key, value) == in_a_file


def test_a_column_that_is_named_like_an_option_keeps_its_name(tmp_path):
    with spelled_as_flags(), pytest.raises(InputError) as raised:
        read(written(tmp_path, "x,drop_rows\n1,2\n3,none given\n"), y="drop_rows")
    assert "column 'drop_rows' must hold numbers" in str(raised.value)
    assert "--missing 'none given', or list the rows in --drop-rows." in str(raised.value)
