"""Messages name arguments in Python, and flags within a command."""

import ast
import re
from pathlib import Path

import numpy as np
import pytest
import typer

import dgmm_dask
from dgmm_dask import cli
from dgmm_dask.arguments import argument, as_flags, both, either, flag_too, opening, option
from dgmm_dask.blocks import damage_error

SPELLERS = {speller.__name__: speller for speller in (argument, both, flag_too, opening, option)}


@pytest.mark.parametrize(
    ("speller", "given", "in_python", "in_command"),
    [
        (argument, ["n_components"], "n_components", "--n-components"),
        (argument, ["n_clusters", 3], "n_clusters=3", "--clusters 3"),
        (argument, ["method", "em"], "method='em'", "--method em"),
        (argument, ["delimiter", ";"], "delimiter=';'", "--delimiter ';'"),
        (argument, ["standardize", True], "standardize=True", "--standardize"),
        (argument, ["standardize", False], "standardize=False", "--no-standardize"),
        (argument, ["fixed", [0, 2]], "fixed=[0, 2]", "--fixed 0 --fixed 2"),
        (opening, ["missing", "drop"], 'open_samples(source, missing="drop")', "--missing drop"),
        (option, ["max_passes"], "Options.max_passes", "--max-passes"),
        (option, ["landmarks"], "Options.landmarks", "Options.landmarks"),
        (both, ["header"], "header= (--header)", "--header"),
        (both, ["header", 0], "header=0 (--header 0)", "--header 0"),
        (flag_too, ["overwrite"], " (--overwrite on the command line)", ""),
    ],
)
def test_each_spelling(speller, given, in_python, in_command):
    assert speller(*given) == in_python
    with as_flags():
        assert speller(*given) == in_command


def test_the_spelling_is_restored_after_an_error_and_after_nesting():
    with as_flags():
        with pytest.raises(ValueError, match=r"^--max-passes must be"), as_flags():
            dgmm_dask.Options(max_passes=0)
        assert either("python", "command") == "command"
    assert either("python", "command") == "python"


def test_a_refusal_from_a_worker_names_the_flag_without_knowing_of_the_command():
    row = np.array([1.0, np.nan])
    assert "--missing drop" in str(damage_error("some rows", 0, row))
    with as_flags():
        assert str(damage_error("some rows", 0, row)).endswith("them, pass --missing drop")


def test_every_flag_that_a_message_names_exists():
    commands = typer.main.get_command(cli.app).commands.values()
    flags = {flag for command in commands for each in command.params for flag in each.opts}
    calls = [
        (SPELLERS[node.func.id], node.args[0].value)
        for path in Path(dgmm_dask.__file__).parent.rglob("*.py")
        for node in ast.walk(ast.parse(path.read_text(encoding="utf-8")))
        if isinstance(node, ast.Call)
        and getattr(node.func, "id", None) in SPELLERS
        and isinstance(node.args[0], ast.Constant)
    ]
    with as_flags():
        said = [option(name) if speller is option else argument(name) for speller, name in calls]
    named = set(re.findall(r"--[\w-]+", " ".join(said)))
    assert len(named) > 20
    assert named <= flags
