"""What the manual tells people to run, runs."""

import os
import re
import subprocess
import sys
from pathlib import Path

import pandas as pd
import pytest
import xarray as xr
import zarr

import dgmm_dask

ROOT = Path(__file__).parents[2]
PATH = f"{Path(sys.executable).parent}{os.pathsep}{os.environ['PATH']}"


def run(command, folder):
    environment = os.environ | {"PATH": PATH, "MPLBACKEND": "agg"}
    done = subprocess.run(command, cwd=folder, env=environment, capture_output=True, text=True)
    assert done.returncode == 0, done.stdout + done.stderr
    return done.stdout


@pytest.mark.parametrize(
    ("script", "product"),
    [
        ("patches.py", "patches/components.png"),
        ("indian_pines.py", "indian-pines/map.png"),
        ("demo.py", "demo/report.html"),
    ],
)
def test_an_example_runs_and_names_what_it_made(script, product, tmp_path):
    assert f"out/{product}" in run([sys.executable, ROOT / "examples" / script], tmp_path)
    assert (tmp_path / "out" / product).stat().st_size > 10_000


def test_recorded_speech_gets_a_label_for_each_frame(tmp_path):
    sounds = Path("/usr/share/asterisk/sounds/en_US_f_Allison/digits")
    if not sounds.exists() and not os.environ.get("CI"):
        pytest.skip("needs Debian's asterisk-core-sounds-en-wav")
    out = run([sys.executable, ROOT / "examples/speech.py", sounds], tmp_path)
    assert "Converged" in out
    assert "Warning" not in out
    labels = xr.open_zarr(tmp_path / "out/speech/labels.zarr", consolidated=False).labels.values
    assert len(labels) == zarr.open(tmp_path / "out/speech/frames.zarr").shape[0]
    assert len(set(labels)) > 3


def blocks_of(page):
    """Each fenced block's language and text."""
    return re.findall(r"^```(\w+)\n(.*?)^```", (ROOT / page).read_text(), re.M | re.S)


def without_numbers(text):
    """Its lines, in a form that another machine's rounding does not change."""
    lines = (re.sub(r"\d[\d,.]*(e-?\d+)?", "#", line).split() for line in text.splitlines())
    return [" ".join(words) for words in lines if words]


def test_the_code_in_the_readme_runs(tmp_path):
    blocks = blocks_of("README.md")
    program = "".join(code for language, code in blocks if language == "python")
    commands = [code for _, code in blocks if code.startswith("dgmm-dask")]
    assert "Converged" in run([sys.executable, "-c", program], tmp_path)
    assert commands
    for command in commands:
        run(["bash", "-ec", command], tmp_path)


def follow(page, folder):
    """Run its blocks in turn. One of plain text is some of what the block before it printed."""
    runners, printed = {"python": [sys.executable, "-c"], "sh": ["bash", "-ec"]}, ""
    for language, text in blocks_of(page):
        if language in runners:
            printed = run([*runners[language], text], folder)
        else:
            for line in without_numbers(text):
                assert line in without_numbers(printed), printed


def test_the_tutorial_runs_and_prints_what_it_shows(tmp_path):
    follow("docs/tutorial.md", tmp_path)

    table, labels = (pd.read_csv(tmp_path / name) for name in ("customers.csv", "labels.csv"))
    rows = table.merge(labels, on="id")
    assert len(rows) == 2000
    clusters = rows.groupby("label")
    assert list(clusters.age.mean()) == pytest.approx([28, 45, 67], abs=0.5)
    assert (clusters.get_group(1).plan == "premium").mean() > 0.7
    assert (rows.outlier_score > 2).mean() == pytest.approx(0.01, rel=0.5)
    report = (tmp_path / "report.html").read_text()
    assert "premium" in report
    assert "Its stability" in report


def test_the_monitor_explains_the_faults_and_follows_the_drift(tmp_path):
    follow("docs/monitor.md", tmp_path)

    odd = pd.read_csv(tmp_path / "odd.csv", index_col="id")
    assert list(odd["column"][[7, 8]]) == ["minutes", "vehicle"]
    assert {7, 8} <= set(odd.outlier_score.nlargest(4).index)
    assert float(odd.expected[7]) == pytest.approx(2 * float(odd.value[7]), rel=0.15)
    assert (odd.outlier_score > 2).mean() < 0.03

    march = pd.read_csv(tmp_path / "march.csv")
    before, after = (dgmm_dask.load(tmp_path / name) for name in ("model.zarr", "updated.zarr"))
    assert before.drift(march).query("drifted").index.tolist() == ["minutes"]
    with pytest.warns(dgmm_dask.DataWarning, match="unlike the fitted ones in column 'minutes'"):
        assert (before.outlier_score(march) > 2).mean() > 0.9
    assert (after.outlier_score(march) > 2).mean() < 0.05
    assert ((after.predict(march) == 1) == (march.vehicle == "van")).mean() > 0.99
    assert "oddest row" in before.summary()
    assert "oddest row" not in dgmm_dask.load(tmp_path / "shared.zarr").summary()


def test_the_papers_tables_run_at_a_tiny_size(tmp_path):
    command = [sys.executable, "-m", "benchmarks", "paper", "--tiny", "--folder", tmp_path]
    assert run(command, ROOT).count("| defaults | DGMM |") == 4


def anchors_of(page):
    """As GitHub makes them from the headings."""
    headings = re.findall(r"^#+ (.*)", page.read_text().lower(), re.M)
    return [re.sub(r"[^\w -]", "", heading).replace(" ", "-") for heading in headings]


def test_links_lead_somewhere():
    for page in [*ROOT.glob("*.md"), *ROOT.glob("docs/*.md")]:
        for name, anchor in re.findall(r"\]\((?!https?:)([^)#]*)#?([^)]*)\)", page.read_text()):
            target = page.parent / name if name else page
            assert target.exists(), f"{page.name} links to {name}"
            assert not anchor or anchor in anchors_of(target), f"{page.name}: {name}#{anchor}"


def test_the_readme_lists_every_page():
    readme = (ROOT / "README.md").read_text()
    assert [page.name for page in ROOT.glob("docs/*.md") if f"docs/{page.name}" not in readme] == []
