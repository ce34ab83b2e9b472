"""A tracker's certificate: nothing in its file is taken on trust."""

import copy
import json
import pickle
import random
from dataclasses import replace

import numpy as np
import pytest
from tracker_designs import STORED, tracker

from pwactl import (
    ClosedLoopCertificate,
    FilterCertificate,
    InputError,
    PwactlError,
    TrackerCertificate,
    VerificationError,
    load_certificate,
)
from pwactl.use.cli import main


def changed(path, change):
    """The stored data, with the entry at a dotted ``path`` replaced, or changed by a function."""
    data = part = json.loads(STORED.read_text())
    *parents, last = (int(key) if key.isdigit() else key for key in path.split("."))
    for key in parents:
        part = part[key]
    part[last] = change(np.array(part[last])).tolist() if callable(change) else change
    return data


def test_it_is_saved_and_pickled_whole(tmp_path):
    certificate = tracker("motor")
    certificate.save(path := tmp_path / "again.json")
    assert json.loads(path.read_text())["accuracy"] == certificate.accuracy
    for twin in load_certificate(path), pickle.loads(pickle.dumps(certificate)):
        assert isinstance(twin, TrackerCertificate) and twin.to_dict() == certificate.to_dict()
    with pytest.raises(AttributeError):
        certificate.holding = None


def test_no_other_kind_of_certificate_passes_over_the_tracker(tmp_path):
    for kind in ClosedLoopCertificate, FilterCertificate:
        with pytest.raises(InputError, match="load_certificate"):
            kind.load(STORED)
    tracker("motor").filter.save(path := tmp_path / "filter.json")
    assert "accuracy" not in json.loads(path.read_text())
    with pytest.raises(InputError, match="no tracker"):
        TrackerCertificate.load(path)


@pytest.mark.parametrize(
    ("path", "change", "message"),
    [
        ("accuracy.x1", lambda bound: 0.99 * bound, "bounded only by"),
        ("accuracy.x1", 0, "bounded only by"),
        ("holding.neighbourhood", lambda widths: 1.05 * widths, "excursions"),
        ("holding.pieces.0.constants", lambda box: 0.999 * box, "do not cover"),
        ("system.commands.x1", [-0.6, 0.61], "do not cover"),
        ("tracker.gain", lambda gain: -gain, "unstable"),
        ("tracker.command_origin", [0.01], "rest point"),
        ("tracker.observer.reading_origin", [0.01], "rest point"),
        ("tracker.observer.gain", lambda gain: 0 * gain, "unstable|pole at 1"),
        ("tracker.knots", lambda knots: 1e-3 * knots, "stop being linear"),
        ("state_error", [0, 0], "no room for the rounding"),
    ],
)
def test_a_false_claim_fails_as_condition_11(path, change, message):
    with pytest.raises(VerificationError, match=message) as refusal:
        TrackerCertificate.from_dict(changed(path, change))
    assert [one.condition for one in refusal.value.verdict.violations] == [11]


def test_the_filter_is_verified_too():
    with pytest.raises(VerificationError) as refusal:
        TrackerCertificate.from_dict(changed("upper", lambda upper: upper + 1))
    assert 11 not in {one.condition for one in refusal.value.verdict.violations}


def test_the_command_refuses_a_false_accuracy(tmp_path, capsys):
    (path := tmp_path / "false.json").write_text(json.dumps(changed("accuracy.x1", 1e-4)))
    for words in ["verify"], ["export", "--c", str(tmp_path / "c")]:
        assert main([*words, str(path)]) != 0
        assert "condition 11" in capsys.readouterr().err
    assert not (tmp_path / "c").exists()


def test_another_plant_is_judged_by_both_proofs():
    certificate = tracker("motor")
    plant = certificate.system
    assert certificate.verify() and certificate.verify(plant.with_commands(x1=(-0.5, 0.5)))
    [fault] = certificate.verify(plant.with_commands(x1=(-0.7, 0.7))).violations
    assert fault.condition == 11
    assert not certificate.verify(plant.with_loop(delay=0.02))
    with pytest.raises(InputError, match="needs a plant with commands"):
        certificate.verify(plant.replace(commands=None))


def test_commands_that_it_would_clip_are_not_held_for_another_plant(tmp_path, capsys):
    narrow = TrackerCertificate.from_dict(changed("system.commands.x1", [-0.3, 0.3]))
    wide = tracker("motor").system  # The witness covers its commands, and the tracker clips them.
    [fault] = narrow.verify(wide).violations
    assert fault.condition == 11 and "clips" in fault.message
    narrow.save(path := tmp_path / "narrow.json"), wide.save(problem := tmp_path / "wide.json")
    assert main(["verify", str(path), "--problem", str(problem)]) == 1
    assert "clips" in capsys.readouterr().err


def test_a_subclass_is_refused_since_its_code_is_not_proven():
    def subclassed(part):
        return type("Mine", (type(part),), {})(**vars(part))

    certificate = tracker("motor")
    law, witness = certificate.law, certificate.witness
    for parts in (
        (subclassed(law), witness),
        (replace(law, observer=subclassed(law.observer)), witness),
        (law, subclassed(witness)),
    ):
        with pytest.raises(InputError, match="cannot cover the code of Mine"):
            TrackerCertificate(certificate.filter, *parts)


@pytest.mark.parametrize("twin", [lambda one: pickle.loads(pickle.dumps(one)), copy.deepcopy])
def test_no_number_of_a_copy_can_be_changed(twin):
    certificate = twin(tracker("motor"))
    law, witness = certificate.law, certificate.witness
    parts = law, law.observer, witness, *witness.pieces, certificate.holding
    arrays = [one for part in parts for one in vars(part).values() if isinstance(one, np.ndarray)]
    assert len(arrays) > 20 and not any(one.flags.writeable for one in arrays)


@pytest.mark.parametrize(
    ("path", "change", "message"),
    [
        ("system.domain", {"lower": [-1, None], "upper": [1, 1]}, "domain: .* x2 has no lower"),
        ("system.domain", "abs(x1) <= 1", "system: domain: is unbounded"),
        ("accuracy", None, "accuracy: is missing"),
        ("accuracy", 0.1, "accuracy: expected a bound for each of x1"),
        ("accuracy.x2", 1, "accuracy: expected a bound for each of x1, and no other"),
        ("accuracy.x1", True, "accuracy: "),
        ("accuracy.x1", -1, "accuracy: .* negative"),
        ("accuracy.x1", float("nan"), "accuracy: "),
        ("tracker", None, "tracker: is missing"),
        ("holding", None, "holding: is missing"),
        ("holding.accuracy", [1e-9], "holding: .*accuracy"),
        ("system.commands", None, "system: has no commands"),
        ("tracker.gain", [[1, 2]], "tracker: gain: "),
        ("tracker.gain", lambda gain: 1e50 * gain, "too large"),
        ("tracker.coupling", lambda coupling: coupling + 1, "only the signals after its own"),
        ("tracker.knots", np.abs, "both sides of 0"),
        (
            "tracker.knots",
            lambda knots: np.where(knots > 0, 1e-60, knots),
            "knots: must be at least",
        ),
        ("tracker.knots", [[-1, 1] * 40], "knots"),
        ("tracker.knots", [[[-1, 1]]], "tracker: knots: "),
        ("simulated_moves.0.seconds", -1, "simulated_moves: expected a time"),
        ("simulated_moves.0.end", [1, 2], "simulated_moves: "),
    ],
)
def test_bad_data_get_an_error_that_names_the_field(path, change, message):
    with pytest.raises(InputError, match=message):
        TrackerCertificate.from_dict(changed(path, change))


def as_matlab_writes(value):
    if isinstance(value, dict):
        return {key: as_matlab_writes(item) for key, item in value.items()}
    if not isinstance(value, list):
        return value
    return as_matlab_writes(value[0]) if len(value) == 1 else [*map(as_matlab_writes, value)]


def test_a_file_that_went_through_matlab_is_the_same():
    again = TrackerCertificate.from_dict(as_matlab_writes(json.loads(STORED.read_text())))
    assert again.to_dict() == tracker("motor").to_dict()


def places(value, path):
    yield path
    if isinstance(value, dict | list):
        for key in value if isinstance(value, dict) else range(min(len(value), 2)):
            yield from places(value[key], f"{path}.{key}")


@pytest.mark.parametrize("count", [25, pytest.param(200, marks=pytest.mark.slow)])
def test_damage_anywhere_raises_only_our_errors(count):
    data, choose, refused = json.loads(STORED.read_text()), random.Random(count).choice, 0
    keys = "accuracy", "tracker", "holding", "simulated_moves"
    paths = [path for key in keys for path in places(data[key], key)]
    odd = [None, True, "x", [], {}, [[]], [[[1]]], [1, [2]], 0, -1, 1e37, 1e308, 1e-320, 10**400]
    for _ in range(count):
        try:
            TrackerCertificate.from_dict(changed(choose(paths), choose(odd)))
        except PwactlError:
            refused += 1
    assert refused > count / 2
