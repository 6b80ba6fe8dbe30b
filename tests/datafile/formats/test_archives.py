"""One data file inside an archive."""

import bz2
import gzip
import lzma
import tempfile
import zipfile

import pandas as pd
import pytest

from simstudy import InputError
from simstudy.datafile.formats import detect
from tests.datafile.reading import FILES, read, size_and_mean

FRAME = pd.DataFrame({"x": [10, 20, 41], "y": [12, 19, 44]})
CSV = FRAME.to_csv(index=False).encode()


def zipped(folder, members):
    with zipfile.ZipFile(folder / "frame.zip", "w", zipfile.ZIP_DEFLATED) as archive:
        for name, content in members.items():
            archive.writestr(name, content)
    return folder / "frame.zip"


@pytest.fixture(autouse=True)
def leaves_nothing_behind(tmp_path_factory, monkeypatch):
    scratch = tmp_path_factory.mktemp("scratch")
    monkeypatch.setattr(tempfile, "tempdir", str(scratch))
    yield
    assert not list(scratch.iterdir())


@pytest.mark.parametrize(("suffix", "module"), [("gz", gzip), ("bz2", bz2), ("xz", lzma)])
def test_a_compressed_file(tmp_path, suffix, module):
    (path := tmp_path / f"frame.csv.{suffix}").write_bytes(module.compress(CSV))
    assert size_and_mean(read(path)) == (3, 25)


@pytest.mark.parametrize("name", ["frame.csv", "frame.xlsx", "frame.dta", "towns.rds"])
def test_a_zip_of_any_format_as_macos_makes_it(tmp_path, name):
    FRAME.to_csv(tmp_path / "frame.csv")
    FRAME.to_excel(tmp_path / "frame.xlsx")
    FRAME.to_stata(tmp_path / "frame.dta")
    content = ((FILES if name == "towns.rds" else tmp_path) / name).read_bytes()
    path = zipped(tmp_path, {"data/": "", f"data/{name}": content, f"__MACOSX/data/._{name}": "\0"})
    assert size_and_mean(read(path)) == (3, 25)


@pytest.mark.parametrize(
    ("members", "message"),
    [
        ({"a.csv": CSV, "b.csv": CSV}, "several files: 'a.csv', 'b.csv'"),
        ({}, "empty"),
        ({"frame.pkl": CSV}, "not read"),
        ({"frame.tar": CSV}, "Unpack it first"),
    ],
)
def test_what_is_not_one_data_file_is_refused(tmp_path, members, message):
    with pytest.raises(InputError, match=message):
        read(zipped(tmp_path, members))


def test_an_archive_cut_short_is_refused_not_read_in_part(tmp_path):
    (path := tmp_path / "frame.csv.gz").write_bytes(gzip.compress(CSV)[:-6])
    with pytest.raises(InputError, match="cut short"):
        read(path)


def test_the_limit_applies_to_what_is_unpacked(tmp_path, monkeypatch):
    monkeypatch.setattr(detect, "MAX_BYTES", 1_000_000)
    large = CSV + b"1,2\n" * 300_000
    (tmp_path / "frame.csv.gz").write_bytes(gzip.compress(large))
    for path in (tmp_path / "frame.csv.gz", zipped(tmp_path, {"frame.csv": large})):
        with pytest.raises(InputError, match="unpacked, it exceeds the limit of 1 MB"):
            read(path)
