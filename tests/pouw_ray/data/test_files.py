import gzip

import pytest

from pouw_ray.data.files import open_text, read_content
from pouw_ray.errors import InputError

MIB = 1 << 20


@pytest.mark.parametrize("pack", [bytes, gzip.compress])
def test_the_limit_holds_for_plain_and_unpacked_bytes(write, pack):
    assert read_content(write(pack(bytes(MIB))), MIB) == bytes(MIB)
    with pytest.raises(InputError, match="limit of 1 MiB"):
        read_content(write(pack(bytes(MIB + 1))), MIB)


def test_a_cut_gzip_file_is_refused(write):
    with pytest.raises(InputError, match="data.csv is a damaged or incomplete gzip file"):
        read_content(write(gzip.compress(b"1,2\n" * 100)[:-6]), MIB)


def test_a_missing_file_and_a_folder_are_told_apart(tmp_path):
    with pytest.raises(InputError, match="absent.csv does not exist"):
        read_content(tmp_path / "absent.csv", MIB)
    with pytest.raises(InputError, match="is a folder"):
        read_content(tmp_path, MIB)


def test_a_code_page_is_refused_with_its_line(tmp_path):
    with pytest.raises(InputError, match="line 3: this is not UTF-8"):
        open_text("a\r\nb\r\ncafé".encode("cp1252"), tmp_path)


def test_utf16_without_a_mark_is_refused(tmp_path):
    with pytest.raises(InputError, match="not UTF-8"):
        open_text("a,b".encode("utf-16-le"), tmp_path)
