import json
import re
import subprocess
import sys
from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest
from typer.testing import CliRunner

from dgmm_dask import Mixture
from dgmm_dask.cli import app
from dgmm_dask.report import sections, write_report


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


def test_the_table_leads_with_the_features_that_matter(fitted, tables_of):
    cells = tables_of(fitted)["component"]["stands out in"]
    assert [cell.split()[0] for cell in cells] == ["<script>"] * 2


@pytest.mark.parametrize("scale", [1, 1000])
def test_eigenvalues_are_shown_only_over_one_unit(result_of, tables_of, scale):
    model = Mixture([1.0], [[0, 0]], [np.diag([1.0, scale])], 0.0)
    assert ("shape of" in tables_of(result_of(model))) == (scale == 1)


@pytest.mark.parametrize("steps", [1, 2])
def test_convergence_is_drawn_only_for_several_steps(fitted, tmp_path, monkeypatch, steps):
    monkeypatch.setattr(sections, "_image", lambda draw, size, name: f"[{name}]")
    write_report(replace(fitted, history=fitted.history[:1] * steps), tmp_path / "report.html")
    assert ("[Convergence]" in (tmp_path / "report.html").read_text()) == (steps > 1)


@pytest.mark.usefixtures("no_pictures")
def test_the_oddest_rows_are_those_of_all_the_rows_given(fitted, frame, tmp_path):
    write_report(fitted, tmp_path / "report.html", frame)
    section = (tmp_path / "report.html").read_text().split("Oddest rows")[1]
    rows = re.findall(r"<tr><td><bdi>(\d+)</bdi>", section)
    assert list(map(int, rows)) == (-fitted.outlier_score(frame)).argsort()[:10].tolist()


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


@pytest.mark.slow
def test_the_command_writes_one_self_contained_page_without_pyplot(found, table, tmp_path):
    model, data, output = tmp_path / "model.zarr", tmp_path / "data.csv", tmp_path / "out.html"
    found.save(model)
    table.to_csv(data, index=False)
    code = (
        "import sys; from dgmm_dask.cli import app; app(standalone_mode=False);"
        "sys.exit('matplotlib.pyplot' in sys.modules)"
    )
    done = python(code, "report", model, "--data", data, "-o", output, "--json")
    assert done.returncode == 0, done.stderr
    assert json.loads(done.stdout) == {"output": str(output)}
    links = re.findall(r'(?:src|href)="(.{6})', output.read_text())
    assert links == ["data:,"] + ["data:i"] * 3


@pytest.mark.usefixtures("no_pictures")
def test_the_command_needs_no_data_and_keeps_out_of_the_model(found, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    found.save("model.zarr")
    assert "report.html" in CliRunner().invoke(app, ["report", "model.zarr"]).stdout
    assert Path("report.html").is_file()
    arguments = ["report", "model.zarr", "-o", "model.zarr/zarr.json", "--overwrite"]
    assert "overlaps" in str(CliRunner().invoke(app, arguments).exception)


def test_a_missing_matplotlib_names_its_install_command():
    code = "import sys; sys.modules['matplotlib'] = None; from dgmm_dask.cli import main; main()"
    done = python(code, "report", "model.zarr")
    assert done.returncode == 2
    assert 'pip install ".[plots]"' in done.stderr
