"""Reading sparse SDPA files."""

import gzip

import numpy as np
import pytest
from support import solve

from pymanopt_rankadapt import problems
from pymanopt_rankadapt.__main__ import main

# Maximize 6 X₁₂ + x₁ + 2 x₂ with trace X = 1 and x₁ + x₂ = 2. The maximum is 7.
PLAIN = """2
2
2 -2
1.0 2.0
0 1 1 2 3.0
0 2 1 1 1.0
0 2 2 2 2.0
1 1 1 1 1.0
1 1 2 2 1.0
2 2 1 1 1.0
2 2 2 2 1.0
"""
DRESSED = (
    '"A title\n* and more\n2 = mDIM\n2 =nBLOCK\n(2, -2) = bLOCKsTRUCT\n{1.0,\n+2.}\n\n'
)
FORMS = {
    "plain": PLAIN.encode(),
    "comments and braces": (DRESSED + PLAIN.split("\n", 4)[4]).encode(),
    "Fortran": PLAIN.replace("3.0", "0.3D+01").replace("2.0", "20.0-1").encode(),
    "lower triangle": PLAIN.replace("0 1 1 2", "0,1,2,1,").encode(),
    "Windows": PLAIN.replace("\n", "\r\n").encode("utf-8-sig"),
    "UTF-16": PLAIN.encode("utf-16"),
    "gzip": gzip.compress(PLAIN.encode()),
}


def read(folder, content):
    (path := folder / "file").write_bytes(content)
    return problems.read_sdpa(path)


@pytest.mark.parametrize("form", FORMS)
def test_every_form_is_the_same_program(tmp_path, form):
    result = solve(read(tmp_path, FORMS[form]))
    assert result.converged and result.cost == pytest.approx(-7, 1e-6)


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ("2\n2\n", "1e12\n2\n", "line 1: .* to 100000000"),
        ("2 -2", "2 -99999999999", "line 3: .* limit"),
        ("2 -2", "2 0", "line 3"),
        ("1.0 2.0", "1.0", "line 5: there are not the 2"),
        ("3.0", "nan", "line 5: the value"),
        ("3.0", "3,5", "line 5: an entry must be five"),
        ("0 1 1 2", "0 1 1 3", "line 5: the column"),
        ("0 2 1 1", "0 2 1 2", "line 6: block 2 is diagonal"),
        ("0 2 2 2", "0 1 2 1", "line 7: line 5 has given"),
        ("\n2 2 2 2", "\n3 2 2 2", "line 11: the matrix"),
        ("2 2 1 1 1.0\n2 2 2 2 1.0\n", "", "line 9: the file ends"),
        (PLAIN, "", "line 1: the file ends"),
    ],
)
def test_a_bad_file_is_refused_at_its_line(tmp_path, old, new, message):
    with pytest.raises(ValueError, match=message):
        read(tmp_path, PLAIN.replace(old, new, 1).encode())


@pytest.mark.parametrize("form", ["comments and braces", "gzip"])
def test_damage_gives_a_problem_or_a_line_number(tmp_path, form):
    rng, refused = np.random.default_rng(0), 0
    for _ in range(300):
        content, place = bytearray(FORMS[form]), rng.integers(len(FORMS[form]))
        noise = rng.choice(list(b"0129-+.eD \n\x00\xff"), rng.integers(3)).tolist()
        content[place : place + rng.integers(4)] = noise
        try:
            read(tmp_path, content)
        except ValueError as error:
            refused += 1
            assert ", line " in str(error)
    assert refused > 100


def test_the_command_prints_the_value_the_rank_and_the_gap(tmp_path, capsys):
    (path := tmp_path / "small.dat-s").write_text(PLAIN)
    assert main([str(path)]) == 0
    lines = dict(x.split()[:2] for x in capsys.readouterr().out.splitlines())
    assert float(lines["Value:"]) == pytest.approx(7, 1e-6)
    assert lines["Rank:"] == "1" and float(lines["Gap:"]) < 1e-5
    with pytest.raises(SystemExit):
        main([str(tmp_path / "missing")])
