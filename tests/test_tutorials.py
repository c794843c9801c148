"""Each tutorial is followed as it stands, in an empty folder. `python -m tests.test_tutorials` redraws their pictures.

A block that holds a file is saved, or compared with the file if a command has made it. The lines of an `sh` block are
run, and a `text` block must be a part of what they printed, where "..." stands for lines that are left out.
"""

import contextlib
import io
import re
import runpy
import shlex
import sys
import tempfile
from pathlib import Path

import numpy as np
import pytest
from PIL import Image

from jaxflight.cli import cache, main
from tests.snippets import TUTORIALS, blocks, prose

NUMBER = re.compile(r"(?<![\w.])[-+]?\d+(?:,\d{3})*(?:\.\d+)?(?:e[-+]?\d+)?")
PICTURE_WIDTH = 990
# A long training magnifies rounding, so the figures of these pages may differ by this share on another processor.
ROUGH = {"learning": 1.0}


def numbers(text):
    """Each with the size of its last digit."""
    for word in NUMBER.findall(text):
        digits, _, exponent = word.partition("e")
        yield float(word.replace(",", "")), 10.0 ** (int(exponent or 0) - len(digits.partition(".")[2]))


def same_line(shown, printed, share):
    """Processors differ in the last digits, and an optimum is flat."""
    return NUMBER.sub("#", shown).split() == NUMBER.sub("#", printed).split() and all(
        abs(ours - theirs) <= max(share * abs(ours), 1.01 * digit * (digit < 1))
        for (ours, digit), (theirs, _) in zip(numbers(shown), numbers(printed), strict=True)
    )


def check_shown(shown, printed, share=1e-3):
    lines = iter(printed.splitlines())
    for line in shown.splitlines():
        if line.strip() not in ("", "..."):
            is_printed = any(same_line(line, each, share) for each in lines)
            assert is_printed, f"The page shows\n{line}\nwhich is not in\n{printed}"


def run(command):
    """What a command prints. It runs in this process, which saves the imports and shares compiled flights."""
    program, *arguments = shlex.split(command, comments=True)
    with contextlib.redirect_stdout(io.StringIO()) as out, contextlib.redirect_stderr(io.StringIO()) as err:
        if program == "jaxflight":
            assert main(arguments) == int(command.endswith("# This exits with 1.")), err.getvalue()
        else:
            assert program == "python" and len(arguments) == 1, command
            runpy.run_path(arguments[0], run_name="__main__")
    assert "warning" not in err.getvalue().lower()
    return out.getvalue()


def follow(page, folder):
    """The pictures that the page shows, each with the one that it has just made."""
    printed = ""
    with pytest.MonkeyPatch.context() as patch:
        patch.chdir(folder)
        patch.syspath_prepend(folder)
        patch.setattr(cache, "enable_for_jax", lambda: None)  # That would outlast the test.
        for block in blocks(page):
            if block.file is not None and (folder / block.file).exists():
                held = (folder / block.file).read_text(encoding="utf-8")
                assert held.startswith(block.text[:-4]) if block.text.endswith("...\n") else held == block.text
            elif block.file is not None:
                (folder / block.file).write_text(block.text, encoding="utf-8")
            elif block.language == "sh":
                printed = "".join(map(run, block.text.replace("\\\n", "").splitlines()))
            else:
                assert block.language == "text", f"The block at line {block.line} is neither a file nor a command."
                check_shown(block.text, printed, ROUGH.get(page.stem, 1e-3))
    for module in folder.glob("*.py"):
        sys.modules.pop(module.stem, None)
    shown = [page.parent / target for target in re.findall(r"!\[[^\]]*\]\(([^)]+)\)", prose(page))]
    return {path: folder / path.name.removeprefix("tutorial-") for path in shown}


def blurred(path):
    """Coarse enough that fonts and versions of Matplotlib do not count."""
    with Image.open(path) as image:
        return np.asarray(image.convert("L").resize((48, 32), Image.Resampling.BILINEAR), float).ravel()


@pytest.mark.parametrize(
    "page",
    [pytest.param(page, id=page.stem, marks=[pytest.mark.slow] if page.stem in ROUGH else []) for page in TUTORIALS],
)
def test_a_tutorial_gives_what_it_shows(page, tmp_path):
    pictures = follow(page, tmp_path)
    least_likeness = 0.75 if page.stem in ROUGH else 0.9
    assert pictures
    for shown, made in pictures.items():
        likeness = np.corrcoef(blurred(shown), blurred(made))[0, 1]
        assert likeness > least_likeness, (
            f"{shown.name} is out of date. Run: python -m tests.test_tutorials {page.stem}"
        )


@pytest.mark.parametrize("page", TUTORIALS, ids=lambda page: page.stem)
def test_each_figure_in_the_text_is_from_a_file_or_an_answer(page):
    """The text may round a figure, and give it in thousands."""
    known = np.abs([value for block in blocks(page) for value, _ in numbers(block.text)])
    known, text = np.append(known, known / 1000), re.sub(r"(?m)^#.*|\]\([^)]*\)", "", prose(page))
    assert [value for value, digit in numbers(text) if np.abs(known - abs(value)).min() > 0.501 * digit] == []


def test_a_wrong_answer_is_noticed():
    check_shown("apogee 2588.6 m\n...\ndrift 448.7 m", "apogee  2588.56  m\nspeed 27 m/s\ndrift  448.725  m")
    for wrong in ("apogee 2598.6 m", "apogee 2588.6 ft", "drift 448.7 m\napogee 2588.6 m"):
        with pytest.raises(AssertionError):
            check_shown(wrong, "apogee  2588.56  m\ndrift  448.725  m")


def redraw(page):
    with tempfile.TemporaryDirectory() as folder:
        for shown, made in follow(page, Path(folder)).items():
            with Image.open(made) as image:
                small = image.convert("RGB")
            small.thumbnail((PICTURE_WIDTH, PICTURE_WIDTH), Image.Resampling.LANCZOS)
            small.quantize(128, Image.Quantize.MAXCOVERAGE, dither=Image.Dither.NONE).save(shown, optimize=True)


if __name__ == "__main__":
    for tutorial in TUTORIALS:
        if tutorial.stem in sys.argv[1:] or not sys.argv[1:]:
            redraw(tutorial)
