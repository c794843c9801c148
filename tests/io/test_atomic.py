import errno
import os

import pytest

from jaxflight.core.errors import InputError
from jaxflight.io.atomic import atomic_path


@pytest.fixture
def earlier(tmp_path):
    path = tmp_path / "out.csv"
    path.write_text("earlier")
    return path


def test_the_file_changes_only_at_the_end_and_keeps_its_mode_and_links(earlier):
    earlier.chmod(0o640)
    link = earlier.with_name("link.csv")
    link.symlink_to(earlier)
    with atomic_path(link) as temporary:
        temporary.write_text("later")
        assert (temporary.suffix, earlier.read_text()) == (".csv", "earlier")
    assert (earlier.read_text(), earlier.stat().st_mode & 0o777) == ("later", 0o640)
    assert link.is_symlink() and len(list(earlier.parent.iterdir())) == 2


@pytest.mark.parametrize(
    ("fault", "raised"),
    [(OSError(errno.ENOSPC, "No space left"), InputError), (KeyboardInterrupt("No space left"), KeyboardInterrupt)],
)
def test_a_failure_leaves_the_earlier_file_alone(earlier, fault, raised):
    with pytest.raises(raised, match="No space left"), atomic_path(earlier) as temporary:
        temporary.write_text("half")
        raise fault
    assert earlier.read_text() == "earlier"
    assert list(earlier.parent.iterdir()) == [earlier]


def test_bad_targets_are_refused(earlier, monkeypatch):
    monkeypatch.setattr(os, "access", lambda *_: False)  # The superuser may write anything.
    for path, cause in {
        earlier.parent / "a/b": "does not exist",
        earlier.parent: "a folder",
        earlier: "read-only",
    }.items():
        with pytest.raises(InputError, match=cause), atomic_path(path):
            pytest.fail("the block must not run")
