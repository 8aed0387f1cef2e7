"""Render the exports and read them back: `.ci/run documents`. This needs LibreOffice, pdfLaTeX and Poppler."""

import html
import re
import subprocess

import pytest

from tests.reporting.pages import pages

NUMBER = re.compile(r"-?\d[\d.]*(?:e[-+]\d+)?")
WORD = re.compile(r'<word xMin="(.*?)" yMin="(.*?)".*?>(.*?)</word>')
LEVEL = 5  # Points by which a raised mark is above its line.
ARTICLE = "\\documentclass{article}\n\\pagestyle{empty}\n\\begin{document}\n%s\\end{document}\n"


def run(*command, folder):
    return subprocess.run(command, cwd=folder, capture_output=True, check=True, timeout=120, errors="replace").stdout


def word(page, folder):
    page.to_docx(folder / "page.docx")
    profile = f"-env:UserInstallation={(folder / 'profile').as_uri()}"
    run("soffice", profile, "--headless", "--convert-to", "pdf", "page.docx", folder=folder)


def latex(page, folder):
    (folder / "page.tex").write_text(ARTICLE % page.to_latex(), "utf-8")
    log = run("pdflatex", "-interaction=nonstopmode", "page.tex", folder=folder)
    assert "Overfull" not in log and "Missing character" not in (folder / "page.log").read_text("latin-1")


def sheets(render, page, folder):
    """Return the text of each sheet, with a line for the words that stand level with one another."""
    render(page, folder)
    found = []
    for sheet in run("pdftotext", "-bbox", "page.pdf", "-", folder=folder).split("<page")[1:]:
        words = sorted((float(y), float(x), html.unescape(text)) for x, y, text in WORD.findall(sheet))
        lines = []
        for y, *word in words:
            if not lines or y > lines[-1][0] + LEVEL:
                lines.append((y, []))
            lines[-1][1].append(word)
        found.append("\n".join(" ".join(text for _, text in sorted(line)) for _, line in lines).replace("−", "-"))
    return found


def holds(line, numbers):
    """Say whether a line has these numbers, whole and in order."""
    found = iter(NUMBER.findall(line))
    return all(number in found for number in numbers)


@pytest.mark.parametrize("render", [word, latex])
@pytest.mark.parametrize("name", list(pages()))
def test_each_row_is_whole_under_its_headings(name, render, tmp_path):
    page = pages()[name]
    table = page.to_frame()
    found = sheets(render, page, tmp_path)
    lines = "\n".join(found).splitlines()
    for label, cells in table.iterrows():
        numbers = [NUMBER.findall(cell.partition(" [")[0]) for cell in cells]
        assert all(any(holds(line, [number]) for line in lines) for cell in numbers for number in cell), label
        estimates = NUMBER.findall(" ".join(re.split(r" [(\[]", cell)[0] for cell in cells))
        if name != "cox_summary" or render is word:  # Its eleven columns are too many for an upright page.
            assert any(holds(line, estimates) for line in lines), label
    assert len(found) == 1 or name in ("long", "four_arms", "four_small_arms")
    if name == "long":
        headings = {label for label, cells in table.iterrows() if not any(cells)}
        with_rows = [sheet for sheet in found if "Hazard ratio " in sheet or "Subjects" in sheet]
        assert len(with_rows) > 2 and all("Difference" in sheet for sheet in with_rows)
        assert not any(sheet.strip().splitlines()[-1].strip() in headings for sheet in found)


@pytest.mark.parametrize(("render", "text"), [(word, "Cœur®½dose,5€,10⁶cells,CO₂"), (latex, "1/2dose,5")])
def test_signs_are_set(render, text, tmp_path):
    (found,) = sheets(render, pages()["signs"], tmp_path)
    assert text in found.replace(" ", "") and "Cœur" in found and "U+" not in found
