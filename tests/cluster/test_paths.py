"""What counts as a changed input, and as a file's name."""

import os
from pathlib import PureWindowsPath

import pytest

from scalefuse.job.fingerprints import of_files
from scalefuse.location import Location
from scalefuse.readers import SourceOptions
from scalefuse.readers.base.files import InputFile


def test_new_permissions_are_no_change_but_new_contents_are(tmp_path):
    file = tmp_path / "a.csv"
    file.write_text("x,y,v\n1,2,3\n")
    sections = [SourceOptions(path=str(file))]
    before = of_files(sections)
    os.link(file, tmp_path / "backup")
    file.chmod(0o640)
    assert of_files(sections) == before
    file.write_text("x,y,v\n1,2,4\n")
    os.utime(file, (1, 1))
    assert of_files(sections) != before


@pytest.mark.parametrize("path", [r"C:\data\2020-01-01\soil.csv", r"\\host\2020-01-01\soil.csv"])
def test_a_windows_folder_is_no_part_of_a_name(path):
    location = Location(path)
    assert InputFile(location, 0, "", 1e9).name == location.name == "soil.csv"
    assert PureWindowsPath(location.url) == PureWindowsPath(path)
