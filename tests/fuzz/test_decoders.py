"""Every decoder, on noise and on valid samples with a few edits."""

import os

import hypothesis
import pytest
from hypothesis import strategies as st

from tests.fuzz.targets import NAMES, make_targets

TOKENS = [
    b"\xff" * 8,
    b"\xdd\xff\xff\xff\xff",
    b"\x91" * 2000,
    b"[" * 2000,
    b"9" * 5000,
    b"\\ud800",
]
TOKENS += [b"-", b"null", b"NaN", b"1e999", b'"', b"\n", b"\0", b"\xc3"]

EDITS = st.tuples(
    st.integers(0, 2**16), st.integers(0, 4), st.binary(max_size=4) | st.sampled_from(TOKENS)
)


@pytest.fixture(scope="module")
def targets(tmp_path_factory):
    return make_targets(tmp_path_factory.mktemp("fuzz"))


def edited(data, edits):
    for place, removed, inserted in edits:
        at = place % (len(data) + 1)
        # Most formats have fixed lengths, which only an overwrite gets past.
        data = data[:at] + inserted + data[at + (len(inserted) if removed > 2 else removed) :]
    return data


def test_every_target_is_run(targets):
    assert list(targets) == NAMES


@pytest.mark.parametrize("name", NAMES)
def test_bad_bytes_get_the_promised_error(targets, name, seed, monkeypatch):
    monkeypatch.setattr(os, "fdatasync", lambda _: None)
    monkeypatch.setattr(os, "fsync", lambda _: None)
    check, samples = targets[name]
    near = st.builds(edited, st.sampled_from(samples), st.lists(EDITS, max_size=3))

    @hypothesis.seed(seed)
    @hypothesis.settings(
        max_examples=60,
        deadline=None,
        database=None,
        suppress_health_check=[hypothesis.HealthCheck.too_slow],
    )
    @hypothesis.given(near, st.binary(max_size=200))
    def run(damaged, noise):
        check(damaged)
        check(noise)

    run()
