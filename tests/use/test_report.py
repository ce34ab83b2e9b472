import json
import os
import re
import shutil
import subprocess
from html.parser import HTMLParser

import numpy as np
import pytest
from PIL import Image
from plot_designs import HISTORY, cross_polytope
from proof_designs import DIAMOND, box, contracting, fan, gauge
from tools import require

import pwactl
from pwactl import InputError
from pwactl.use._rounding import safely
from pwactl.use.cli import main
from pwactl.use.report.plant import dynamics_table, limits_tables
from pwactl.use.report.responses import initial_state_runs, initial_states

MARKUP = "</title><script>document.title='ran'</script><img src=x onerror='y()'> & \"$a^$\""
TAGS = "html head meta title style body section div h1 h2 h3 p ul li strong code pre img"
TAGS += " table thead tbody tr th td"


class Page(HTMLParser):
    def __init__(self, source):
        super().__init__()
        self.elements, self.texts = [], []
        self.feed(source)
        self.text = " ".join(self.texts)
        self.images = [attributes for name, attributes in self.elements if name == "img"]

    def handle_starttag(self, tag, attrs):
        self.elements.append((tag, dict(attrs)))

    def handle_data(self, data):
        self.texts.append(data)

    def require_inert(self):
        assert {name for name, _ in self.elements} <= set(TAGS.split())
        assert not [key for _, attributes in self.elements for key in attributes if key[:2] == "on"]
        assert all(image["src"].startswith("data:image/png;") for image in self.images)
        assert all(image["alt"] for image in self.images)


def report(certificate, folder):
    pwactl.write_report(certificate, folder / "page.html")
    return Page((folder / "page.html").read_text("utf-8"))


@pytest.mark.filterwarnings("error")
@pytest.mark.filterwarnings("error")
@pytest.mark.slow
def test_a_stiff_plants_responses_take_few_steps_and_give_no_warning():
    actuator = pwactl.Mode([[1, 1], [0, -1e4]], [[0], [1e4]])
    plant = pwactl.PWASystem([actuator], box(2), box(1, 1))
    certificate = pwactl.Synthesizer(plant, effort=0.3).run()
    runs = initial_state_runs(certificate)
    assert all(run.outcome == "settled" and len(run.times) < 2500 for run in runs)


@pytest.fixture(scope="module")
def marked_up():
    history = [*HISTORY, {"phase": MARKUP, "share": MARKUP, "decay_rate": 10**400}, MARKUP, []]
    return cross_polytope(
        name=MARKUP,
        description=MARKUP,
        source=MARKUP,
        state_units=["<i>", "</pre>"],
        time_unit="<u>",
        provenance={"history": history, MARKUP: {MARKUP: [MARKUP]}, "text": "\ud800\u202e" * 999},
    )


@pytest.fixture(scope="module")
def written(marked_up, tmp_path_factory):
    folder = tmp_path_factory.mktemp("report")
    marked_up.save(folder / "design.json")
    assert main(["report", str(folder / "design.json"), "-o", str(folder / "page.html")]) == 0
    return folder / "page.html"


@pytest.mark.slow
def test_the_page_has_every_part_and_the_right_numbers(written):
    page = Page(written.read_text("utf-8"))
    headings = re.findall("<h2>(.*?)</h2>", written.read_text("utf-8"))
    assert len(headings) == 6
    assert "40.5% of the domain" in page.text
    assert "V(0) exp(-0.5 t)" in page.text
    assert "It has no margin" in page.text and "--sample-time" in page.text
    halving = page.texts[page.texts.index("50% of its value on the boundary") + 1]
    assert float(halving.split()[0]) == pytest.approx(np.log(2), abs=1e-3)  # The true rate is 1.
    assert page.texts.count("holds") == 5
    assert page.text.count("a millionth of the region's reach") == 2  # the two allowances
    assert page.texts.count("kept") == 4
    assert len(page.images) == 5 + 5 + 2
    # x(t) = x(0) exp(-t) reaches 0.01 at t = log(100 x(0)).
    start, settling = page.texts[page.texts.index("kept") - 2 : page.texts.index("kept")]
    assert float(settling.split()[0]) == pytest.approx(np.log(100 * json.loads(start)[0]), abs=0.02)


def test_markup_stays_text(written):
    page = Page(written.read_text("utf-8"))
    page.require_inert()
    assert page.texts.count(MARKUP) >= 3
    assert "\u202e" not in page.text


@pytest.mark.slow
def test_a_browser_shows_the_page_with_no_network(written, tmp_path):
    browser = shutil.which("chromium-browser") or "chromium"
    require(browser)
    flags = "headless disable-gpu disable-quic no-first-run disable-background-networking"
    flags += " disable-component-update disable-sync dump-dom window-size=1000,3200"
    flags += " no-sandbox" if hasattr(os, "geteuid") and os.geteuid() == 0 else ""
    command = [
        browser,
        *(f"--{flag}" for flag in flags.split()),
        "--host-resolver-rules=MAP * ~NOTFOUND",
        f"--user-data-dir={tmp_path / 'profile'}",
        f"--screenshot={tmp_path / 'page.png'}",
        written.as_uri(),
    ]
    shown = subprocess.run(command, capture_output=True, encoding="utf-8", check=True, timeout=300)
    page = Page(shown.stdout)
    page.require_inert()
    assert f"{MARKUP}: design report" in page.texts
    assert "Content Security Policy" not in shown.stderr
    colours = np.asarray(Image.open(tmp_path / "page.png").convert("RGB")).astype(int)
    for colour in ((234, 243, 249), (253, 231, 36)):  # The verdict's box, and V's last band.
        assert (np.abs(colours - colour).max(axis=2) < 4).sum() > 1000


def test_a_nonlinear_plant_without_input_or_history(tmp_path):
    system = pwactl.NonlinearSystem(["-k*x1 + x1**3"], box(1), parameters={"k": 2})
    mesh = pwactl.Triangulation([[0], [0.3], [-0.3]], [[0, 1], [0, 2]])
    page = report(pwactl.certify(system, gauge(mesh)), tmp_path)
    assert "x1' = -k*x1 + x1**3" in page.texts
    assert "k = 2" in page.texts
    assert "nonlinear equations" in page.text
    assert "this controller" not in page.text
    assert "does not say how it was made" in page.text


def test_runs_start_near_the_boundary_even_of_a_tiny_region():
    starts = initial_states(pwactl.certify(contracting(), gauge(fan(1e-5 * DIAMOND.vertices[1:]))))
    assert np.sign(starts).tolist() == [[1, 0], [-1, 0], [0, 1], [0, -1]]
    assert (np.abs(np.abs(starts).sum(axis=1) - 0.85e-5) < 0.11e-5).all()


def test_equations_are_written_in_the_plant_s_names():
    system = pwactl.load_problem("obstacle").replace(state_names=["p", "v"], input_names=["f"])
    texts = Page(dynamics_table(system, 1) + limits_tables(system)[0]).texts
    assert texts[3:7] == ["left", "p ≤ -1", "p' = 0.1 p + 1.1 v\nv' = 0.1 p - v + f + 1", "2 more"]
    assert "outside the hole" in texts[-1]


def test_bounds_are_rounded_so_that_they_still_hold():
    assert [safely(0.99999), safely(1.00001, up=True), safely(0.3)] == ["0.9999", "1.001", "0.3"]
    assert safely(np.inf, up=True) == "inf"


def test_a_false_certificate_gets_no_page(marked_up, tmp_path, capsys):
    (tmp_path / "false.json").write_text(json.dumps(marked_up.to_dict() | {"decay_rate": 1.5}))
    (tmp_path / "page.html").write_text("old")
    assert main(["report", str(tmp_path / "false.json"), "-o", str(tmp_path / "page.html")]) == 1
    assert "condition 4" in capsys.readouterr().err
    assert (tmp_path / "page.html").read_text() == "old"


def test_bad_arguments_are_refused(marked_up, written, tmp_path):
    design = str(written.with_name("design.json"))
    assert main(["report", design, "-o", design]) == 2
    assert main(["report", str(tmp_path / "absent.json"), "-o", str(tmp_path / "page.html")]) == 2
    with pytest.raises(InputError, match="expected a ClosedLoopCertificate"):
        pwactl.write_report(marked_up.candidate, tmp_path / "page.html")
    assert not list(tmp_path.iterdir())


@pytest.mark.parametrize("part", ["", "system", "mesh", "candidate", "lyapunov", "region"])
def test_a_notebook_shows_a_picture_and_keeps_markup_as_text(marked_up, part):
    obj = getattr(marked_up, part, marked_up)
    page = Page(obj._repr_html_())
    page.require_inert()
    assert len(page.images) == 1
    assert repr(obj) in page.texts


def test_a_notebook_shows_verdicts_and_runs():
    verdict = pwactl.verify(contracting(), gauge(DIAMOND, decay_rate=2, level=0.5))
    assert str(verdict) in Page(verdict._repr_html_()).texts
    certificate = pwactl.certify(contracting(), gauge(DIAMOND))
    assert Page(pwactl.simulate(certificate, [[0.5, 0]])._repr_html_()).images
    assert certificate.controller._repr_html_() is None
