"""Zip archives, unpacked in the driver's memory."""

from __future__ import annotations

import re
import zlib
from dataclasses import replace
from fnmatch import fnmatchcase
from zipfile import BadZipFile

from nslpa_spark.io.sources.files import MAX_WHOLE_BYTES, Files, too_large
from nslpa_spark.io.sources.format import TEXT_OPTIONS, Format
from nslpa_spark.io.sources.request import Request
from nslpa_spark.io.sources.unpacked import Unpacked, obvious, opened, unpacked

_TITLE = "a zip archive"
_NO_DATA = r"(?i)(?:^|/)(?:[._]|readme|licen[cs]e|copying|thumbs\.db)|/$|\.(?:md|html?|pdf|png|jpe?g|docx?|bib)$"


def _read(files: Files, request: Request) -> tuple[Files, Request]:
    if isinstance(files, Unpacked):
        raise request.refusal("it holds another archive. Unpack it")
    with opened(files, _TITLE, request) as archive:
        sizes = {entry.filename: entry.file_size for entry in archive.infolist()}
        if len(sizes) < len(archive.infolist()):
            raise request.refusal("several of its files have one name. Unpack it")
        names = _chosen(sizes, request)
        if any(re.search(r"=[^/]*/|\.(gz|bz2)$", name) for name in names):
            raise request.refusal("it holds compressed files or partition folders. Unpack it")
        if sum(sizes[name] for name in names) > MAX_WHOLE_BYTES:  # zipfile reads no more than a file declares
            raise too_large(_TITLE, request)
        try:
            contents = {name: archive.read(name) for name in names}
        except (BadZipFile, zlib.error, RuntimeError, EOFError, OSError) as error:
            cause = "it needs a password" if "password" in str(error) else error
            raise request.refusal(f"it cannot be unpacked: {cause}") from None
    origin = f"{{}}, from {names[0]!r} in the archive" if len(names) == 1 else "{}, from the archive"
    return unpacked(files, contents, origin), replace(request, options=replace(request.options, member=None))


def _chosen(sizes: dict[str, int], request: Request) -> list[str]:
    data = sorted(name for name, size in sizes.items() if size and not re.search(_NO_DATA, name))
    if (wanted := request.options.member) is None:
        are_parts = len({re.sub(r"(^|/)part-[^/]*$", "", name) for name in data}) == 1
        return data if are_parts else [obvious(data, "files", "--member", request)]
    found = [name for name in data if fnmatchcase(name, wanted) or fnmatchcase(name.rpartition("/")[2], wanted)]
    if not (found := [wanted] if wanted in sizes else found):
        raise request.refusal(f"it holds no file {wanted!r}, but {data[:12]}", "Give --member one of these.")
    return found


FORMAT = Format(_TITLE, _read, magic=rb"PK\x03\x04|PK\x05\x06", options=(*TEXT_OPTIONS, "member", "sheet"))
