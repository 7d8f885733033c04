import json
import re
import subprocess
import sys
from dataclasses import replace
from pathlib import Path

import pytest
import zarr
from typer.testing import CliRunner

from dgmm_dask.cli import app
from dgmm_dask.report import page, write_report
from dgmm_dask.report.tables import cluster_table


@pytest.fixture
def no_pictures(monkeypatch):
    monkeypatch.setattr(page, "_figure", lambda *_: "")


def python(code, *arguments):
    command = [sys.executable, "-c", code, *map(str, arguments)]
    return subprocess.run(command, capture_output=True, text=True, check=False)


@pytest.mark.usefixtures("no_pictures")
def test_names_and_warnings_are_escaped(fitted, tmp_path):
    write_report(replace(fitted, _warnings=("<b>look</b>",)), tmp_path / "new" / "report.html")
    html = (tmp_path / "new" / "report.html").read_text()
    assert "<script" not in html
    for text in ("&lt;script&gt;", "a &amp; b", "&lt;b&gt;look"):
        assert text in html


def test_the_table_leads_with_the_features_that_matter(fitted):
    cells = re.findall(r"%</bdi></td><td><bdi>(.*?) [-+]", cluster_table(fitted, fitted._portrait))
    assert cells == ["&lt;script&gt;"] * 2


@pytest.mark.usefixtures("no_pictures")
def test_the_least_likely_rows_are_those_of_all_the_rows_given(fitted, frame, tmp_path):
    write_report(fitted, tmp_path / "report.html", frame)
    section = (tmp_path / "report.html").read_text().split("Oddest rows")[1]
    rows = re.findall(r"<tr><td><bdi>(\d+)</bdi>", section)
    assert list(map(int, rows)) == fitted.score_samples(frame).argsort()[:10].tolist()


@pytest.mark.usefixtures("no_pictures")
def test_only_an_earlier_report_is_replaced_unasked(fitted, tmp_path):
    path = tmp_path / "report.html"
    path.write_bytes(b"\xffmine")
    with pytest.raises(FileExistsError, match="--overwrite"):
        write_report(fitted, path)
    assert path.read_bytes() == b"\xffmine"
    write_report(fitted, path, overwrite=True)
    write_report(replace(fitted, stop_reason="the second"), path)
    assert "the second" in path.read_text()


def test_folders_and_urls_are_refused(fitted, tmp_path):
    with pytest.raises(FileExistsError, match="not a regular file"):
        write_report(fitted, tmp_path, overwrite=True)
    with pytest.raises(ValueError, match="local file"):
        write_report(fitted, "memory://report.html")


@pytest.mark.usefixtures("no_pictures")
def test_a_failed_write_leaves_the_earlier_report(fitted, tmp_path, monkeypatch):
    def fill_the_disk(self, *_, **__):
        self.write_bytes(b"half")
        raise OSError("no space left")

    path = tmp_path / "report.html"
    write_report(fitted, path)
    before = path.read_bytes()
    monkeypatch.setattr(Path, "write_text", fill_the_disk)
    with pytest.raises(OSError, match="no space"):
        write_report(fitted, path)
    assert list(tmp_path.iterdir()) == [path]
    assert path.read_bytes() == before


def test_the_command_writes_one_self_contained_page_without_pyplot(fitted, frame, tmp_path):
    model, data, output = tmp_path / "model.zarr", tmp_path / "data.zarr", tmp_path / "out.html"
    fitted.save(model)
    zarr.save_array(data, frame.to_numpy())
    code = (
        "import sys; from dgmm_dask.cli import app; app(standalone_mode=False);"
        "sys.exit('matplotlib.pyplot' in sys.modules)"
    )
    done = python(code, "report", model, "--data", data, "-o", output, "--json")
    assert done.returncode == 0, done.stderr
    assert json.loads(done.stdout) == {"output": str(output)}
    links = re.findall(r'(?:src|href)="(.{6})', output.read_text())
    assert links == ["data:,"] + ["data:i"] * 4


@pytest.mark.usefixtures("no_pictures")
def test_the_command_needs_no_data_and_keeps_out_of_the_model(fitted, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    fitted.save("model.zarr")
    assert "report.html" in CliRunner().invoke(app, ["report", "model.zarr"]).stdout
    assert Path("report.html").is_file()
    arguments = ["report", "model.zarr", "-o", "model.zarr/zarr.json", "--overwrite"]
    assert "overlaps" in str(CliRunner().invoke(app, arguments).exception)


def test_a_missing_matplotlib_names_its_install_command():
    code = "import sys; sys.modules['matplotlib'] = None; from dgmm_dask.cli import main; main()"
    done = python(code, "report", "model.zarr")
    assert done.returncode == 2
    assert 'pip install ".[plots]"' in done.stderr
