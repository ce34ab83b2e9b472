import numpy as np
import pytest
from PIL import Image, ImageSequence
from proof_designs import DIAMOND, contracting, fan, gauge

import pwactl
from pwactl import InputError
from pwactl.use import animation


class Grow(pwactl.Phase):
    """A design that proves nothing, and then ever larger diamonds."""

    name = "$grow^$"

    def run(self, task, candidate):
        yield pwactl.Candidate(DIAMOND, [0, -1, -1, -1, -1])
        for size in (0.5, 1.0, 1.5, 2.0):
            yield gauge(fan(size * DIAMOND.vertices[1:]))


def steps():
    return pwactl.Synthesizer(contracting(), method=[Grow()]).steps()


def region_pixels(path):
    frames = ImageSequence.Iterator(Image.open(path))
    halves = (np.asarray(frame.convert("RGB"))[:, : frame.width // 2] for frame in frames)
    return np.array([(np.abs(half - [199, 224, 238]).max(axis=2) < 6).sum() for half in halves])


def test_each_frame_shows_its_step_s_region(tmp_path):
    pwactl.save_animation(steps(), tmp_path / "run.gif", frame_time=0.25)
    areas = region_pixels(tmp_path / "run.gif")
    assert areas / areas[-1] == pytest.approx(np.array([0, 1, 4, 9, 16]) / 16, abs=0.04)
    assert Image.open(tmp_path / "run.gif").info["duration"] == 250


def test_a_long_run_keeps_its_first_and_last_steps(tmp_path, monkeypatch):
    monkeypatch.setattr(animation, "_MOST_FRAMES", 3)
    pwactl.save_animation(list(steps()), tmp_path / "run.gif", states="x2")
    areas = region_pixels(tmp_path / "run.gif")
    assert areas / areas[-1] == pytest.approx([0, 0.5, 1], abs=0.04)


@pytest.mark.parametrize(
    ("name", "options", "message"),
    [
        ("run.mp4", {}, r"\.gif"),
        ("missing/run.gif", {}, "does not exist"),
        ("run.gif", {"frame_time": 1e-3}, "frame_time"),
        ("run.gif", {"states": (0, 5)}, "states"),
    ],
)
def test_mistakes_are_refused_before_the_run(tmp_path, name, options, message):
    run = steps()
    with pytest.raises(InputError, match=message):
        pwactl.save_animation(run, tmp_path / name, **options)
    assert len(list(run)) >= 4
    assert not list(tmp_path.iterdir())


@pytest.mark.parametrize(
    "wrong", [[], None, [1], pwactl.Synthesizer(contracting(), method="paper")]
)
def test_anything_but_steps_is_refused(tmp_path, wrong):
    with pytest.raises(InputError, match="steps"):
        pwactl.save_animation(wrong, tmp_path / "run.gif")
