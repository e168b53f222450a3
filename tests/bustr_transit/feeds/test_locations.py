import pytest

from bustr_transit.feeds.files import list_files
from schemas.config import load_config
from schemas.errors import BustrError


def list_positions(folder, text):
    (folder / "bustr.toml").write_text(text)
    config = load_config(folder / "bustr.toml")
    return list_files(config.agency[0].avl, config.storage)


def test_a_list_of_locations_names_each_file_once_and_apart(tmp_path):
    for name in ("city/a/gps.csv", "city/b/gps.csv", "city/b/staff.csv"):
        (tmp_path / name).parent.mkdir(parents=True, exist_ok=True)
        (tmp_path / name).write_text("x")
    avl = '["city/b/gps.csv", "city/a", "city/*/gps.csv"]'
    files = list_positions(tmp_path, f'[[agency]]\nid = "a"\ngtfs = "g"\navl = {avl}')
    assert [file.name for file in files] == ["city/a/gps.csv", "city/b/gps.csv"]


@pytest.mark.parametrize(
    ("block", "avl", "message"),
    [
        ("[[agency]]", r'"C:\Users\me\avl"', r'`avl = "C:\\Users\\me\\avl"` has a Windows path'),
        ("[[agency]]", r'"data\new\trips"', "agency.avl: .* is a Windows path"),
        ("[[agency]]", r"'C:\data\avl'", r"^C:\\data\\avl: a Windows path"),
        ("[[agency]]", '"C:/data/avl"', "^C:/data/avl: a Windows path"),
        ("[[agency]]", "[]", "agency.avl: .* is not a path or a list of paths"),
        ("[agency]", '"avl"', r"Write \[\[agency\]\]"),
        ('[agency]\nid = "b"\n[agency]', '"avl"', r"Write \[\[agency\]\]"),
    ],
)
def test_a_slip_of_spelling_is_named_for_what_it_is(tmp_path, block, avl, message):
    with pytest.raises(BustrError, match=message):
        list_positions(tmp_path, f'{block}\nid = "a"\ngtfs = "g"\navl = {avl}')


def test_a_git_lfs_pointer_is_named_for_what_it_is(tmp_path):
    (tmp_path / "gps.csv").write_text(
        "version https://git-lfs.github.com/spec/v1\noid sha256:4d7a\nsize 12345\n"
    )
    (file,) = list_positions(tmp_path, '[[agency]]\nid = "a"\ngtfs = "g"\navl = "gps.csv"')
    with pytest.raises(BustrError, match=r"gps\.csv: a Git LFS pointer.*git lfs pull"), file.open():
        pass
