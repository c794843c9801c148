"""What each release made public is still there. A stored surface is that release's own account of itself."""

import pytest

from tests.release.recording import RELEASES, stored
from tests.release.surface import SECTIONS, breaks, call_breaks, value_breaks


@pytest.mark.parametrize("release", RELEASES)
@pytest.mark.parametrize("section", SECTIONS)
def test_nothing_public_is_removed_or_changed(section, release):
    describe, compare = SECTIONS[section]
    old = stored("surface", release)[section]
    assert old and breaks(old, describe(), compare) == []


@pytest.mark.parametrize(
    ("new", "cause"),
    [
        ("a b=1 * c=2", None),
        ("a b=1 d=0 * e=0 c=2 **", None),
        ("a=0 b=1 c=2", None),
        ("a b=1", "c is gone"),
        ("x b=1 * c=2", "a is gone"),
        ("a d=0 b=1 * c=2", "positional"),
        ("a * b=1 c=2", "positional"),
        ("a b=3 * c=2", "default of b"),
        ("a b * c=2", "default of b"),
        ("a b=1 * c=2 d", "d is new and required"),
    ],
)
def test_only_additions_to_a_signature_pass(new, cause):
    found = call_breaks(["a", "b=1", "*", "c=2"], new.split())
    assert cause in "; ".join(found) if cause else found == []


def test_only_additions_to_names_and_values_pass():
    old = {"table": ["a", "b"], "default": 30}
    assert breaks(old, {"table": ["c", "b", "a"], "default": 30.0, "new": 1}, value_breaks) == []
    assert breaks(old, {"table": ["a"]}, value_breaks) == ["default is gone", "table: b is gone"]
    assert breaks(old, old | {"default": 20}, value_breaks) == ["default: was 30, and is 20"]
