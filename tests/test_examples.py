"""The examples' reading of files. Their runs on real data are with each family's tests."""

import subprocess
import sys

import pytest
from numpy.testing import assert_array_equal

from examples.number_table import read_columns
from tests.support import ROOT, run_python

CLEAN = "id,note,x\n1,a,-0.5\n2,b,3e2\n"


@pytest.mark.parametrize(
    "data",
    [
        *(CLEAN.encode(name) for name in ("utf-8", "utf-8-sig", "utf-16")),
        *(CLEAN.replace(",", mark).encode() for mark in (";", "\t", "   ", ", ")),
        *(CLEAN.replace("\n", end).encode() for end in ("\r\n", "\r", ",,\n", "\n  \n,,\n")),
        CLEAN.replace(",", ";").replace(".", ",").encode(),
        f"Survey, second day\n\n{CLEAN}".encode(),
        b"id,x,note\n1,-0.5,\n2,300,seen twice",
        CLEAN.replace("a", "é").encode("cp1252"),
        b'"X","note","ID"\n"-0.5","a, b","1"\n300,b,2.0',
    ],
)
def test_a_table_in_any_usual_form(data, tmp_path):
    (path := tmp_path / "table").write_bytes(data)
    assert_array_equal(read_columns(path, "id x", ids="id"), [[1, 2], [-0.5, 300]])


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("", "no rows"),
        ("id,x\n", "no rows"),
        ("\nid,y\n1,2", "line 2: expected a header with x"),
        ("id,x\n1,2\n\n2,3,5", "line 4: expected 2 fields, got 3"),
        ("id;x\n1;2,500", "line 2: '2,500' could be thousands or decimals"),
        ("id;x\n1;2,5\n2;1.234", "line 3: x must be a number, such as -1,5, got '1.234'"),
        ("id,x\n1,", "line 2: x must be a number, such as -1.5, got ''"),
        ("id,x\n1,nan", "line 2: x must be a number"),
        ("id,x\n1.5,2", "line 2: id must be a whole number"),
    ],
)
def test_a_faulty_table_is_refused_by_line(text, message, tmp_path):
    (path := tmp_path / "table").write_text(text)
    with pytest.raises(ValueError, match=message):
        read_columns(path, "id x", ids="id")


def test_the_table_example_fits_and_draws(data, tmp_path):
    picture, positions = tmp_path / "fit.png", data("intel_lab") / "mote_locs.txt"
    arguments = positions, "--table", "diabetes", "--max-iter", "300", "--output", picture
    lines = run_python(ROOT / "examples" / "table_fit.py", *arguments).splitlines()
    assert lines[1].split()[:2] == ["newton", "(default)"]
    assert float(lines[1].split()[-1]) < 1e-9
    assert picture.stat().st_size > 10_000


def test_landmarks_go_by_their_ids(tmp_path):
    def run(survey):
        (tmp_path / "landmarks.csv").write_text(f"landmark,x,y\n{survey}")
        command = sys.executable, ROOT / "examples" / "mrclam_landmarks.py", tmp_path
        return subprocess.run(command, capture_output=True, text=True)

    header = "robot,landmark,robot_x,robot_y,robot_heading,range,bearing"
    (tmp_path / "sightings.csv").write_text(f"{header}\n0,7,0,0,0,2,0\n1,7,1,0,0,1,0\n")
    lines = run("9,5,5\n7,2,0.25").stdout.splitlines()
    assert lines[0].startswith("landmark  7: ( 2.000,  0.000), 0.250 m off")
    assert lines[1:] == ["landmark  9: never seen", "RMS distance from the survey: 0.250 m"]
    assert "lacks the landmarks [7]" in run("8,2,0").stderr


@pytest.mark.parametrize(
    "name", ["movielens", "mrclam_landmarks", "pedestrians", "follow_pedestrians", "table_fit"]
)
def test_a_missing_or_bad_file_is_explained_in_a_sentence(name, tmp_path):
    bad = tmp_path / "sightings.csv"
    bad.write_text("a,b\n1,2\n")
    for path in tmp_path / "absent", tmp_path if name == "mrclam_landmarks" else bad:
        command = sys.executable, ROOT / "examples" / f"{name}.py", path
        run = subprocess.run(command, capture_output=True, text=True, cwd=tmp_path)
        assert (run.returncode, run.stderr.count("\n")) == (1, 1), run.stderr
        assert str(tmp_path) in run.stderr
