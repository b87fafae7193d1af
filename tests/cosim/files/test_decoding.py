"""Users' bytes as text."""

import pytest

from cosim.errors import InputError
from cosim.files.decoding import decode


@pytest.mark.parametrize("mark", ["", "\ufeff"])
@pytest.mark.parametrize("encoding", ["utf-8", "utf-16-le", "utf-16-be", "utf-32-le", "utf-32-be"])
def test_unicode_needs_no_notice(mark, encoding):
    assert decode(f"{mark}a: é\r\nb: Ω\rc".encode(encoding), "f") == ("a: é\nb: Ω\nc", None)


def test_other_bytes_are_windows_1252():
    text, notice = decode("a\nW/m² €".encode("cp1252"), "f")
    assert text == "a\nW/m² €"
    assert "line 2" in notice and "Windows-1252" in notice


@pytest.mark.parametrize(
    ("data", "encoding"), [(b"\x89HDF\r\n", None), (b"abc\x00defgh", None), (b"\xff", "utf-8"), (b"a", "nonsense")]
)
def test_what_is_not_text_is_refused(data, encoding):
    with pytest.raises(InputError, match=r"^f:"):
        decode(data, "f", encoding)
