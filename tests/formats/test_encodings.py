import pytest

from parporo.mesh.formats.source import load
from parporo.text import decode_narrow, read_text


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16", "utf-32", "utf-16-le", "utf-16-be", "cp1252"])
def test_meshes_and_other_files_are_decoded_alike(tmp_path, encoding):
    text, path = "** Température du sol\n*Node\n", tmp_path / "file"
    path.write_bytes(text.encode(encoding))
    assert decode_narrow(load(path)) == read_text(path) == text


@pytest.mark.parametrize("encoding", ["utf-16-le", "utf-16-be"])
@pytest.mark.parametrize("text", ["*Heading\nНасыпь на слабом основании\n", "** Étude\n*Heading\n*Node\n"])
def test_unmarked_wide_text_that_is_not_all_ascii(tmp_path, text, encoding):
    path = tmp_path / "file"
    path.write_bytes(text.encode(encoding))
    assert decode_narrow(load(path)) == read_text(path) == text
