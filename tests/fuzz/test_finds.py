"""Inputs that the coverage-guided run found, cut down."""

import pytest

from tests.fuzz.targets import check_table


@pytest.mark.parametrize("data", [b' ""id;x\n', b'a,b, "id"\n1,2,3\n'])
def test_a_key_column_that_only_the_search_for_the_header_can_see(data):
    check_table(data)
