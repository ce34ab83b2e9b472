import runpy
from pathlib import Path

import jupytext
import pytest
from matplotlib import pyplot

LESSONS = sorted((Path(__file__).parents[2] / "examples" / "lessons").glob("*.py"))


def test_there_are_eight_lessons():
    assert [lesson.name[0] for lesson in LESSONS] == list("12345678")


@pytest.mark.parametrize("lesson", LESSONS, ids=lambda path: path.stem)
def test_a_lesson_opens_as_a_notebook_that_ends_with_exercises(lesson):
    notebook = jupytext.read(lesson)
    assert notebook.metadata["jupytext"]["text_representation"]["format_name"] == "percent"
    first, *middle, last = notebook.cells
    assert first.source.startswith(f"# {lesson.name[0]}. ")
    assert last.source.startswith("## Exercises")
    assert sum("assert " in cell.source for cell in middle if cell.cell_type == "code") >= 3


@pytest.mark.parametrize(
    "lesson",
    [pytest.param(one, marks=[] if one.name[0] in "14" else pytest.mark.slow) for one in LESSONS],
    ids=lambda path: path.stem,
)
def test_a_lesson_runs_and_its_pictures_render(lesson, tmp_path, monkeypatch):
    shown = []

    def show():
        pyplot.gcf().canvas.draw()
        shown.append(pyplot.gcf())
        pyplot.close("all")

    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(pyplot, "show", show)
    runpy.run_path(str(lesson), run_name="__main__")
    assert len(shown) >= 2
    assert all(figure.axes for figure in shown)
