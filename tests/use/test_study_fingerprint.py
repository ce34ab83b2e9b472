import os
import subprocess
import sys
import threading
from functools import partial

import cloudpickle
import numpy as np
import pytest

import pwactl
from pwactl.use.study.fingerprint import fingerprint

NOTEBOOK = """
import dataclasses, enum, functools, logging
import numpy as np

SCALE = 2.0
TABLE = np.arange(2000.0)
NAMES = {"alpha", "beta", "gamma", "delta"}
log = logging.getLogger("notebook")

class Kind(enum.Enum):
    FAST = 10

def helper(x, power=3):
    return SCALE * x**power if x < 9 else helper(x - 1)

def shifted(by):
    return lambda x: x + by

class Base:
    def inherited(self):
        return 11

@dataclasses.dataclass(frozen=True)
class Part(Base):
    weight: float
    shift: object
    kind: Kind = Kind.FAST
    bias = 5

    def method(self, x):
        log.debug("called")
        return [np.sin(helper(y)) + TABLE[7] for y in x if y in NAMES or y in {"p", "q", "r"}]

    @property
    def twice(self):
        return 22

    @staticmethod
    def still():
        return 33

part = Part(0.25, shifted(44))
"""


def notebook_part(source=NOTEBOOK):
    namespace = {"__name__": "__main__"}
    exec(source, namespace)
    return namespace["part"]


@pytest.mark.parametrize(
    ("old", "new"),
    [
        ("SCALE = 2.0", "SCALE = 2.0000000000000004"),
        ("np.arange(2000.0)", "np.arange(2000.0); TABLE[1000] = 0"),
        ('"delta"', '"epsilon"'),
        ("FAST = 10", "FAST = 12"),
        ("power=3", "power=4"),
        ("x**power", "x*power"),
        ("return 11", "return 12"),
        ("bias = 5", "bias = 6"),
        ("np.sin", "np.cos"),
        ("return 22", "return 23"),
        ("return 33", "return 34"),
        ("shifted(44)", "shifted(45)"),
        ("Part(0.25", "Part(0.5"),
    ],
)
def test_any_edit_that_a_part_can_see_changes_it(old, new):
    assert fingerprint(notebook_part(NOTEBOOK.replace(old, new))) != fingerprint(notebook_part())


def test_a_class_from_a_namespace_with_no_name_counts_by_its_code():
    source = "del __name__\nclass Part:\n    gain = {}\npart = Part()"
    one, same, other = (fingerprint(notebook_part(source.format(gain))) for gain in (1, 1, 2))
    assert one == same != other


def test_comments_and_other_cells_do_not():
    moved = "# a remark\nunrelated = 1\n\n" + NOTEBOOK
    assert fingerprint(notebook_part(moved)) == fingerprint(notebook_part())


@pytest.mark.slow
def test_it_is_the_same_in_every_process():
    script = (
        "import pickle, sys; from pwactl.use.study.fingerprint import fingerprint;"
        "print(fingerprint(pickle.load(sys.stdin.buffer)))"
    )
    answers = {
        subprocess.check_output(
            [sys.executable, "-c", script],
            input=cloudpickle.dumps((notebook_part(), pwactl.load_problem("obstacle"))),
            env=os.environ | {"PYTHONHASHSEED": seed},
        )
        for seed in "12"
    }
    assert len(answers) == 1


@pytest.mark.parametrize(
    "source",
    [
        "import own_module\npart = lambda: own_module.gain()",
        "from own_module import gain as part",
        "def part():\n    from own_module import gain\n    return gain()",
    ],
)
def test_a_users_module_counts_by_its_code(source, tmp_path, monkeypatch):
    monkeypatch.syspath_prepend(tmp_path)
    monkeypatch.setattr(sys, "dont_write_bytecode", True)
    prints = []
    for value in (1, 1, 2):
        (tmp_path / "own_module.py").write_text(f"K = {value}\ndef gain():\n    return K\n")
        prints.append(fingerprint(notebook_part(source)))
        del sys.modules["own_module"]
    assert prints[0] == prints[1] != prints[2]


@pytest.mark.parametrize("name", pwactl.example_names())
def test_a_plant_counts_by_its_data_and_not_by_its_caches(name):
    system = pwactl.load_problem(name)
    before = fingerprint(system)
    assert system.domain.volume > 0
    assert fingerprint(system) == before == fingerprint(pwactl.load_problem(name))
    assert fingerprint(system.replace(name="other")) != before


def test_a_synthesizer_counts_by_each_setting():
    system = pwactl.load_problem("paper_umax1")
    start = pwactl.Synthesizer(system, method="paper", max_steps=4).run()
    choices = [
        {},
        {"mesh": system.triangulate(0.5)},
        {"initializer": pwactl.RandomInitializer(1)},
        {"initializer": pwactl.RandomInitializer(2)},
        {"solver": "picos"},
        {"cost": pwactl.ControlEffort()},
        {"cost": pwactl.ControlEffort() + 2 * pwactl.RegionSize()},
        {"constraints": pwactl.GainBound(5)},
        {"refinement": pwactl.LocalRefinement()},
        {"decay_rate": 0.1},
        {"start": start},
        {"must_contain": [1, 0]},
        {"max_simplices": 100},
        {"max_steps": 3},
        {"time_limit": 9},
    ]

    def prints():
        return [fingerprint(pwactl.Synthesizer(system, method="paper", **one)) for one in choices]

    before = prints()
    assert start.region.contains([0, 0]) and start.settling_bound() > 0  # fills its caches
    assert prints() == before
    assert len(set(before)) == len(choices)


def test_values_that_look_alike_differ():
    values = [1, 1.0, True, "1", b"1", (1,), [1], {1}, {1: None}, ((1,),), (1, ()), None]
    values += [np.ones(2), np.ones((2, 1)), np.ones(2, int), partial(max, 1), partial(min, 1)]
    values += [np.sin, np.cos, np.random.default_rng(0), np.random.default_rng(1)]
    assert len(set(map(fingerprint, values))) == len(values)
    assert list(map(fingerprint, values)) == list(map(fingerprint, values))


def test_what_cannot_be_read_never_matches():
    holder = [(step for step in range(3)), threading.local()]
    assert fingerprint(holder) != fingerprint(holder)
