"""Detect the character encoding of a text file, and turn its bytes into text."""

import codecs
import re

# UTF-32 comes first, as its little-endian mark begins with that of UTF-16.
_BYTE_ORDER_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
    codecs.BOM_UTF8: "utf-8",
}
_WESTERN = "cp1252"
_USUAL_CODE_PAGES = [
    *(f"cp{number}" for number in (*range(1250, 1258), 850, 874, 932, 949)),
    *("big5", "euc_jp", "gb18030", "koi8_r", "mac_roman"),
]
_FIELD = re.compile(rb'[^,;\t"\r\n]+')
_CONTROL_CHARACTER = re.compile(r"[\x01-\x08\x0e-\x19]")

# Signs that text is not Western after all, such as a run of accents or a symbol inside a word.
_NOT_WESTERN = re.compile(
    r"[^\x00-\x7f]{4}|(?<![A-Za-z])[À-ÿ]{2}(?![A-Za-z])|[a-z][À-ÖØ-ÞŠŒŽŸ]"
    r"|[A-Za-z][¡-¬®-³µ¶¸-¿ƒˆ‡†‰‹›˜™•‚„][A-Za-z]|[£¥¯][a-zà-ÿ]"
)


def decode_text(content: bytes, encoding: str | None) -> tuple[str, str]:
    """Decode a file, in the given encoding or else in the one that it seems to have.

    The second result is a warning to give if the encoding was a guess, and otherwise empty.
    """
    known = encoding or _marked_encoding(content)
    encoding, notice = (known, "") if known else _guess_encoding(content)
    try:
        return content.decode(encoding), notice
    except LookupError:
        raise ValueError(
            f"encoding={encoding!r} is not known. Usual ones are 'utf-8', 'cp1252' and 'utf-16'."
        ) from None
    except UnicodeDecodeError as error:
        line = len((content[: error.start].decode(encoding, "replace") + ".").splitlines())
        nearby = content[max(error.start - 20, 0) : error.end + 20]
        raise ValueError(
            f"The file is not valid {encoding} on line {line}, near {nearby!r}. Correct that "
            "line, or pass the file's encoding, such as encoding='cp1252'."
        ) from None


def _marked_encoding(content: bytes) -> str | None:
    for mark, encoding in _BYTE_ORDER_MARKS.items():
        if content.startswith(mark):
            return encoding
    # Without a byte order mark, UTF-16 is known by the zero byte beside each ASCII character.
    head = content[:2000]
    for encoding, high_bytes in (("utf-16-le", head[1::2]), ("utf-16-be", head[::2])):
        if len(head) / 4 < high_bytes.count(0) > 0.9 * head.count(0):
            return encoding
    return None


def _guess_encoding(content: bytes) -> tuple[str, str]:
    if len(_CONTROL_CHARACTER.findall(content[:2000].decode("latin-1"))) > 10:
        raise ValueError(
            "The file is not text, nor any other kind that can be read: CSV, TSV, xlsx, Stata or "
            "Parquet, plain or compressed. Read it with pandas and pass the DataFrame."
        )
    if content.isascii() or _is_mostly_utf8(content):
        return "utf-8", ""
    fields = sorted({field.strip() for field in _FIELD.findall(content) if not field.isascii()})
    encoding = _guess_code_page(b"\n".join(fields))
    return encoding, (
        f"The file is not UTF-8, and was read as {encoding}, which gives text such as "
        f"{fields[0].decode(encoding, 'replace')[:60]!r}. Pass encoding= to confirm or change that."
    )


def _is_mostly_utf8(content: bytes) -> bool:
    """Whether most non-ASCII text is valid UTF-8, which other encodings are only by chance."""
    text = content.decode("utf-8", "replace")
    n_invalid = text.count("\ufffd") - content.count("\ufffd".encode())
    n_valid = len(text) - len(text.encode("ascii", "ignore")) - n_invalid
    return n_valid >= 3 * n_invalid


def _guess_code_page(sample: bytes) -> str:
    # Place names give a detector too little to tell the Latin code pages apart, so the most
    # common of them is taken whenever it gives plausible text.
    western = sample.decode(_WESTERN, "replace")
    if "\ufffd" not in western and not _NOT_WESTERN.search(western):
        return _WESTERN

    from charset_normalizer import from_bytes

    best = from_bytes(sample, cp_isolation=_USUAL_CODE_PAGES).best()
    if best is None:
        raise ValueError(
            "The file is not UTF-8, and its encoding cannot be told. Pass it, such as "
            "encoding='cp1252' for Western Europe or encoding='gb18030' for Chinese."
        )
    return best.encoding
