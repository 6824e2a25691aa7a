"""The one place that turns a user's file into text."""

import codecs
import re
import stat
import unicodedata
from contextlib import suppress
from pathlib import Path

from saddlenet.broker.errors import InputError
from saddlenet.scenarios import notes

MAX_FILE_BYTES = 64 * 2**20  # the largest public grid case has 26 MiB
UNDECODED = "\ufffd"  # stands for a byte whose code page is unknown

# UTF-32 first: its little-endian mark begins with UTF-16's.
_BYTE_ORDER_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
    (codecs.BOM_UTF8, "utf-8"),
)
_CODE_PAGES = ["cp1251", "cp1252", "cp1253", "cp1255", "cp1256", "cp874", "cp932", "cp949", "cp950", "gb18030"]
_XML_DECLARATION = re.compile(rb"""<\?xml[^>]{0,100}encoding=["']([\w.-]+)""")
_QUOTED_OR_COMMENT = re.compile(r""""[^"]*"|(?<!\w)'[^']*'|(?P<comment>(?<!\S)#.*)""")
_CONTROL_CHARACTER = re.compile(r"[\x00-\x08\x0e-\x1b]")
_OPENING_FENCE = re.compile(r"\A(\s*)```[\w+-]*[ \t]*(?=\n)")


def read_text(path: Path, encoding: str | None = None) -> str:
    """Decode a file, with LF line ends. An unknown code page does not matter in a `#` comment."""
    text = read_text_leniently(path, encoding)
    if _first_undecoded(text) is not None:
        text = read_text_leniently(path, encoding, guess=True)
    if (found := _first_undecoded(text)) is not None:
        raise unknown_code_page(f"{path}, line {found[0]}", found[1])
    return text


def _first_undecoded(text: str) -> tuple[int, str] | None:
    lines = enumerate(text.split("\n"), start=1) if UNDECODED in text else ()
    return next(((k, line) for k, line in lines if UNDECODED in line and UNDECODED in _without_comment(line)), None)


def read_text_leniently(path: Path, encoding: str | None = None, *, guess: bool = False) -> str:
    """Decode a file. Bytes of an unknown code page become UNDECODED, unless it may `guess` the page, with a warning."""
    data = read_bytes(path)
    text = _decode(data, path, encoding)
    if guess and UNDECODED in text and notes.are_taken() and (page := _guessed_code_page(data)):
        notes.warn(f"{path} is not UTF-8, and was read as {page}; if a name looks wrong, give --encoding")
        text = data.decode(page)
    text = text.lstrip("\ufeff").rstrip("\x00\x1a")  # padding, and the end-of-file mark of DOS
    text = text.replace("\r\r\n", "\n").replace("\r\n", "\n").replace("\r", "\n")
    if control := _CONTROL_CHARACTER.search(text):
        line = text.count("\n", 0, control.start()) + 1
        raise InputError(
            f"{path}, line {line}: this is not plain text (control character 0x{ord(control[0]):02x}); "
            "remove the character, or save the file as UTF-8 text"
        )
    return _without_code_fence(unicodedata.normalize("NFC", text))


def read_bytes(path: Path) -> bytes:
    """Read a file of at most MAX_FILE_BYTES."""
    try:
        if stat.S_ISDIR(path.stat().st_mode):
            raise InputError(f"{path} is a folder; name a file in it")
        with path.open("rb") as file:
            data = file.read(MAX_FILE_BYTES + 1)  # a pipe or a device reports no size
    except FileNotFoundError:
        raise InputError(f"{path}: no such file; check the name and the folder") from None
    except OSError as error:
        raise InputError(f"{path} cannot be read: {error.strerror or error}") from None
    if len(data) > MAX_FILE_BYTES:
        raise InputError(f"{path} is larger than the limit of {MAX_FILE_BYTES // 2**20} MiB; keep only the data needed")
    return data


def unknown_code_page(place: str, text: str) -> InputError:
    """The error for `text` that holds UNDECODED where it matters."""
    start = max(0, text.find(UNDECODED) - 30)
    excerpt = text[start : start + 60].strip().replace(UNDECODED, "?")
    return InputError(
        f"{place}: '{excerpt}' is not UTF-8, and the file does not say which code page it uses; save it as UTF-8, "
        "or name the code page with --encoding (cp1252 Western, cp1251 Cyrillic, gbk, cp932, cp949, ...)"
    )


def _decode(data: bytes, path: Path, requested: str | None) -> str:
    marked = next((name for mark, name in _BYTE_ORDER_MARKS if data.startswith(mark)), None)
    encoding = marked or requested or _declared_encoding(data) or _wide_encoding(data)
    if encoding is None or marked == "utf-8":
        return data.decode("utf-8", errors="replace")
    try:
        return data.decode(encoding)
    except LookupError:
        raise InputError(f"{path}: unknown encoding '{encoding}'; use a name such as utf-8, cp1252 or gbk") from None
    except UnicodeError as error:
        line = data.count(b"\n", 0, getattr(error, "start", 0)) + 1
        raise InputError(
            f"{path}, line {line}: this is not {encoding} text; save the file as UTF-8, or correct --encoding"
        ) from None


def _guessed_code_page(data: bytes) -> str | None:
    """None for UTF-8 with a few damaged bytes. Other code pages make valid UTF-8 here and there, by chance."""
    text = data.decode("utf-8", errors="replace")
    foreign = len(text) - len(text.encode("ascii", errors="ignore"))
    if data.startswith(codecs.BOM_UTF8) or text.count(UNDECODED) <= foreign / 2:
        return None
    pages = ["cp1252", "cp1250"]
    if re.search(rb"[\x80-\xff]{3}", data):  # whole words, where Western text has an accent here and there
        from charset_normalizer import from_bytes

        pages = [match.encoding for match in from_bytes(data, cp_isolation=_CODE_PAGES)] + pages
    for page in pages:
        with suppress(UnicodeError):
            data.decode(page)
            return page
    return None


def _declared_encoding(data: bytes) -> str | None:
    declaration = _XML_DECLARATION.match(data)
    return declaration[1].decode() if declaration else None


def _wide_encoding(data: bytes) -> str | None:
    """Recognize unmarked UTF-16 and UTF-32 by where the zero bytes of their ASCII characters fall."""
    head = data[:4096]
    zeros = tuple(2 * head[offset::4].count(0) > len(head[offset::4]) for offset in range(4))
    layouts: dict[tuple[bool, ...], str] = {
        (False, True, True, True): "utf-32-le",
        (True, True, True, False): "utf-32-be",
        (False, True, False, True): "utf-16-le",
        (True, False, True, False): "utf-16-be",
    }
    return layouts.get(zeros)


def _without_comment(line: str) -> str:
    return _QUOTED_OR_COMMENT.sub(lambda match: "" if match["comment"] else match[0], line)


def _without_code_fence(text: str) -> str:
    """Drop the fence of a text copied from Markdown, keeping the line numbers."""
    if _OPENING_FENCE.match(text) and text.rstrip().endswith("\n```"):
        return _OPENING_FENCE.sub(r"\1", text.rstrip().removesuffix("```"))
    return text
