import os

import pytest

from jaxflight.core.errors import InputError, InputWarning
from jaxflight.io.text import read_text


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "utf-32", "cp1252"])
@pytest.mark.parametrize("end", ["\n", "\r\n", "\r"])
def test_encodings_and_line_ends(write, encoding, end):
    assert read_text(write(f"Höhe,°C{end}1,2{end}".encode(encoding))) == "Höhe,°C\n1,2\n"


def test_another_code_page_is_noted_and_can_be_named(write):
    path = write("Высота".encode("cp1251"))
    with pytest.warns(InputWarning, match="UTF-8"):
        read_text(path)
    assert read_text(path, encoding="cp1251") == "Высота"
    with pytest.raises(InputError, match="encoding"):
        read_text(path, encoding="rot13")


def test_what_is_no_text_file_is_refused_by_name(write, tmp_path):
    os.mkfifo(tmp_path / "pipe")
    for path, cause in {
        tmp_path / "absent": "does not exist",
        tmp_path: "is a folder",
        tmp_path / "pipe": "is a pipe",
        write(bytes(range(256)), "a.bin"): "is a binary",
        write(b"PK\x03\x04", "a.xlsx"): ".*Save it as CSV",
        write("1" * 301): "is larger than the limit of 300",
    }.items():
        with pytest.raises(InputError, match=f"{path.name} {cause}"):
            read_text(path, limit=300)
