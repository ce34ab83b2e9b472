import re
from pathlib import Path

import gallery
from matplotlib import pyplot

import pwactl


def test_the_page_names_every_bundled_plant():
    page = Path(__file__).parents[2] / "docs" / "guide" / "gallery.md"
    table = page.read_text(encoding="utf-8").partition("| --- |")[2]
    assert sorted(re.findall(r"`(\w+)`", table)) == sorted(pwactl.example_names())


def test_it_draws_the_planar_plants_that_have_a_certificate(tmp_path):
    gallery.main(str(tmp_path / "all.png"), "antistable", "sliding_trap", "cartpole")
    assert [axes.get_title() for axes in pyplot.gcf().axes] == ["antistable"]
    assert (tmp_path / "all.png").stat().st_size > 1000
    pyplot.close("all")
