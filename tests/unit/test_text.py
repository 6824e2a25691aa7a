"""Decoding users' files."""

import codecs

import pytest

from saddlenet.broker.errors import InputError
from saddlenet.scenarios.text import MAX_FILE_BYTES, read_text

TEXT = "name: Zürich\nagents:\n  発電所: {cost: x^2}\n"


@pytest.fixture
def saved(tmp_path):
    def save(data):
        path = tmp_path / "file.yaml"
        path.write_bytes(data)
        return path

    return save


@pytest.mark.parametrize("mark", ["", "\ufeff"])
@pytest.mark.parametrize("encoding", ["utf-8", "utf-16-le", "utf-16-be", "utf-32-le", "utf-32-be"])
@pytest.mark.parametrize("line_end", ["\n", "\r\n", "\r"])
def test_every_unicode_form_gives_the_same_text(saved, mark, encoding, line_end):
    assert read_text(saved((mark + TEXT.replace("\n", line_end)).encode(encoding))) == TEXT


def test_decomposed_accents_are_composed(saved):
    assert read_text(saved("Zu\u0308rich".encode())) == "Zürich"


@pytest.mark.parametrize(("name", "encoding"), [("Zürich", "cp1252"), ("Москва", "cp1251"), ("発電所", "cp932")])
def test_a_code_page_is_asked_for_and_then_used(saved, name, encoding):
    path = saved(f"seed: 1\nname: {name}\n".encode(encoding))
    with pytest.raises(InputError, match=r"line 2.*--encoding"):
        read_text(path)
    assert read_text(path, encoding) == f"seed: 1\nname: {name}\n"


def test_a_code_page_in_comments_does_not_matter(saved):
    assert "seed: 1 #" in read_text(saved("# Zürich\nseed: 1 # it's größer\n".encode("cp1252")))


@pytest.mark.parametrize("line", ['name: "unit #2 Zürich"', "name: 'a #ü'", "name: unit#ü"])
def test_a_hash_inside_a_value_is_no_comment(saved, line):
    with pytest.raises(InputError, match="--encoding"):
        read_text(saved(line.encode("cp1252")))


def test_a_byte_order_mark_outranks_the_option(saved):
    assert read_text(saved(codecs.BOM_UTF8 + TEXT.encode()), "cp1252") == TEXT


def test_xml_declares_its_own_encoding(saved):
    text = '<?xml version="1.0" encoding="ISO-8859-1"?><node id="Zürich"/>'
    assert read_text(saved(text.encode("latin-1"))) == text


def test_a_code_fence_is_dropped_and_lines_keep_their_numbers(saved):
    assert read_text(saved(b"```yaml\nseed: 1\n```\n")) == "\nseed: 1\n"


@pytest.mark.parametrize(
    ("data", "encoding", "message"),
    [
        (b"PK\x03\x04\x14\x00\x06", None, "not plain text"),
        (b"seed: 1", "klingon", "unknown encoding 'klingon'"),
        (b"seed: 1\n\xfc", "utf-8", "line 2: this is not utf-8"),
        (codecs.BOM_UTF16_LE + b"a\x00b", None, "not utf-16"),
    ],
)
def test_undecodable_files_are_refused(saved, data, encoding, message):
    with pytest.raises(InputError, match=message):
        read_text(saved(data), encoding)


def test_missing_files_and_folders_are_refused(tmp_path):
    with pytest.raises(InputError, match="no such file"):
        read_text(tmp_path / "absent.yaml")
    with pytest.raises(InputError, match="is a folder"):
        read_text(tmp_path)


def test_the_size_limit(saved):
    path = saved(b"")
    with path.open("wb") as file:
        file.truncate(MAX_FILE_BYTES + 1)
    with pytest.raises(InputError, match="limit of 64 MiB"):
        read_text(path)
