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


def test_the_tutorial_runs_and_prints_what_it_shows(tmp_path):
    runners, printed = {"python": [sys.executable, "-c"], "sh": ["bash", "-ec"]}, ""
    for language, text in blocks_of("docs/tutorial.md"):
        if language in runners:
            printed = run([*runners[language], text], tmp_path)
        else:  # some of what the block before it printed
            for line in without_numbers(text):
                assert line in without_numbers(printed), printed

    rows = pd.read_csv(tmp_path / "table.csv").merge(pd.read_csv(tmp_path / "labels.csv"), on="id")
    assert len(rows) == 30_000
    assert (rows.label == -1).sum() == 1
    clusters = rows[rows.label >= 0].groupby("label")
    assert list(clusters.age.mean()) == pytest.approx([28, 45, 67], abs=0.5)
    assert (clusters.get_group(1).plan == "premium").mean() > 0.5
    assert (rows.outlier_score > 2).mean() == pytest.approx(0.01, rel=0.5)
    assert "premium" in (tmp_path / "report.html").read_text()


def test_the_papers_tables_run_at_a_tiny_size(tmp_path):
    command = [sys.executable, "-m", "benchmarks", "paper", "--tiny", "--folder", tmp_path]
    assert run(command, ROOT).count("| defaults | DGMM |") == 4


def test_links_lead_somewhere():
    for page in [*ROOT.glob("*.md"), *ROOT.glob("docs/*.md")]:
        for target in re.findall(r"\]\((?!https?:)([^)#]+)", page.read_text()):
            assert (page.parent / target).exists(), f"{page.name} links to {target}"
