"""Finding the GTFS versions at a location: zips and folders, side by side or within each other."""

from collections import defaultdict
from collections.abc import Iterator
from pathlib import PurePosixPath

from bustr_transit.feeds.files import SourceFile, Stream, list_files, open_member, open_zip
from bustr_transit.feeds.gtfs.sheets import Sheets, sheet_named
from schemas.config.agency import Agency
from schemas.config.platform import Storage
from schemas.errors import InputError


def find_versions(agency: Agency, storage: Storage) -> Iterator[Sheets]:
    """Every folder that holds GTFS files is a version. They are read one zip or folder at a time."""
    files = list_files(agency.gtfs, storage)
    folders: dict[str, list[tuple[str, SourceFile]]] = defaultdict(list)
    for file in files:
        if name := sheet_named(file.name):
            folders[str(PurePosixPath(file.name).parent)].append((name, file))
        elif _is_zip(file.name) or file.location == agency.gtfs:
            with file.open() as stream:
                yield from _versions_in_zip(stream, agency)
    for folder, members in folders.items():
        sheets = Sheets(folder, agency)
        for name, file in members:
            with file.open() as stream:
                sheets.add(name, stream)
        yield sheets


def _is_zip(path: str) -> bool:
    return path.lower().endswith(".zip")


def _versions_in_zip(stream: Stream, agency: Agency) -> Iterator[Sheets]:
    """Members are read where they are and never written out, so no name can lead outside a folder."""
    if not stream.head.startswith(b"PK"):
        raise InputError(
            f"{stream.name}: not a zip file; it starts {stream.head[:20]!r}",
            "Set `gtfs` to a GTFS zip or folder. If this was a download, fetch it again.",
        )
    archive = open_zip(stream)
    folders: dict[PurePosixPath, Sheets] = {}
    for member in sorted(archive.infolist(), key=lambda member: member.filename):
        path = PurePosixPath(member.filename.replace("\\", "/"))
        if "__MACOSX" in path.parts or member.is_dir():
            continue
        if name := sheet_named(path.name):
            source = "/".join([stream.name, *path.parent.parts])
            sheets = folders.setdefault(path.parent, Sheets(source, agency))
            sheets.add(name, open_member(archive, member, stream))
        elif _is_zip(path.name):
            yield from _versions_in_zip(open_member(archive, member, stream), agency)
    yield from folders.values()
