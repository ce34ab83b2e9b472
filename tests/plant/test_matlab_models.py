import json
import random

import numpy as np
import pytest
import scipy.io
import scipy.sparse
from second_checker import checked_share

from pwactl import InputError, Synthesizer, load_matlab, load_problem
from pwactl.plant.io.mat_file import read_variables
from pwactl.use.cli import main

DIODE = load_problem("tunnel_diode")


def cells(*columns):
    array = np.empty((len(columns[0]), len(columns)), object)
    for row, column in np.ndindex(array.shape):
        array[row, column] = columns[column][row]
    return array


def model(without=(), **changes):
    """The tunnel diode as PWATOOLS would hold it."""
    fields = {
        "A": cells([scipy.sparse.csc_array(DIODE.A[0]), *DIODE.A[1:]]),
        "a": cells(DIODE.e[:, :, None]),
        "B": cells(DIODE.B.astype(np.uint8)),
        "E": cells([(-region.A).astype(np.int16) for region in DIODE.regions]).T,
        "e": cells([region.b[:, None] for region in DIODE.regions]).T,
        "Domain": cells(np.transpose(DIODE.domain.bounds)).T,
        "xcl": DIODE.set_point[:, None],
        "NR": np.uint8(3),
        "type": "lower-envelope",
        "F": cells([np.zeros((0, 0)), np.zeros((1, 0))]),
    }
    return {key: value for key, value in (fields | changes).items() if key not in without}


def numbers_of(plant):
    data = plant.to_dict()
    modes = [{**mode, "name": None} for mode in data["modes"]]
    return modes, data["domain"], data["inputs"], data["equilibrium"]


@pytest.mark.parametrize("compressed", [False, True])
@pytest.mark.parametrize("variables", [{"pwasys": model(), "other": np.eye(2)}, model()])
def test_a_model_is_read(variables, compressed, mat_file):
    plant = load_matlab(mat_file(variables, do_compression=compressed), input_limit=1)
    assert numbers_of(plant) == numbers_of(DIODE)


def test_convert_asks_for_all_that_is_missing_and_then_takes_it(mat_file, tmp_path, capsys):
    output = tmp_path / "diode.json"
    words = ["convert", str(mat_file({"pwasys": model(["Domain", "xcl"])})), "-o", str(output)]
    assert main(words) == 2 and not output.exists()
    message = capsys.readouterr().err
    assert all(flag in message for flag in ("--input-limit", "--lower", "--set-point"))
    words += ["--lower", "-0.5,-0.25", "--upper", "1.5,1.25", "--set-point", "0.5,0.1"]
    assert main([*words, "--input-lower", "-1", "--input-upper", "0.5"]) == 0
    plant = load_problem(output)
    assert plant.domain == DIODE.domain and plant.set_input == pytest.approx(-0.35)
    assert plant.inputs.to_dict() == {"lower": [-1], "upper": [0.5]}


@pytest.mark.parametrize(
    ("variables", "message"),
    [
        ({"s": model(type="pwadi")}, "differential inclusion"),
        ({"s": model(A=cells(DIODE.A, DIODE.A), B=cells(DIODE.B[:2]))}, "B: has 2 cells"),
        ({"s": model(Ts=0.1)}, "discrete-time"),
        ({"s": model(["a"])}, "no field a"),
        ({"s": model(NR=4)}, "NR: differs"),
        ({"s": model(B=cells(DIODE.B[:2]))}, "B: has 2 cells"),
        ({"s": model(B=cells(DIODE.B * 1j))}, r"B\{1\}: .* holds complex numbers"),
        ({"s": model(B=cells(DIODE.B.transpose(0, 2, 1)))}, "region 1: B: .* transposed"),
        ({"s": model(), "t": model()}, "several models, 's', 't'"),
        ({"gain": np.eye(2)}, "no matrix A, .* 'gain' is a 2-by-2 matrix"),
        ({"A": np.zeros((300, 300))}, "A: .* 300-by-300 matrix, too large"),
        ({"s": {"A": np.eye(2), "B": [[0], [1]], "E": 2 * np.eye(2)}}, "E: fits the dynamics"),
    ],
)
def test_other_models_are_refused_by_name(variables, message, mat_file):
    with pytest.raises(InputError, match=message):
        load_matlab(mat_file(variables, do_compression=True), input_limit=1)


@pytest.mark.parametrize("B", [cells(DIODE.B), cells(DIODE.B, DIODE.B)])
def test_a_differential_inclusion_becomes_models(B, mat_file):
    A, e = (np.multiply.outer([0.5, 1.5], part) for part in (DIODE.A, DIODE.e[:, :, None]))
    inclusion = model(type="pwadi", A=cells(*A), a=cells(*e), B=B)
    plant = load_matlab(mat_file({"s": inclusion}), input_limit=1)
    assert not plant.is_exact and plant.regions == DIODE.regions
    for index, mode in enumerate(plant.modes):
        assert np.array_equal([one.A for one in mode.models], A[:, index])
        assert np.array_equal([one.e for one in mode.models], e[:, index, :, 0])
        assert np.array_equal([one.B for one in mode.models], [DIODE.B[index]] * 2)


def test_one_model_of_several_is_chosen(mat_file):
    path = mat_file({"s": model(type="pwadi"), "t": model(Ts=0)})
    assert numbers_of(load_matlab(path, input_limit=1, variable="t")) == numbers_of(DIODE)


@pytest.mark.slow
def test_damaged_models_raise_only_our_error(mat_file):
    rng, path, refused = random.Random(0), mat_file({"pwasys": model()}), 0
    content = path.read_bytes()
    for _ in range(500):
        broken = bytearray(content[: rng.choice([None] * 9 + [rng.randrange(130, len(content))])])
        for _ in range(2):
            broken[rng.randrange(120, len(broken))] = rng.choice([0, 1, 2, 5, 14, 15, 127, 255])
        path.write_bytes(broken)
        try:
            load_matlab(path, input_limit=1)
        except InputError:
            refused += 1
    assert 250 < refused < 500


def test_real_files_read_as_scipy_reads_them(shared):
    paths = list(shared.glob("pwatools/*.mat"))
    assert len(paths) == 4
    for path in paths:
        [(name, ours)] = read_variables(path, lambda name: True).items()
        theirs = scipy.io.loadmat(path, mat_dtype=True)[name][0, 0]
        for field in ("A", "a", "B", "E", "e", "F"):
            for mine, other in zip(ours[field].flat, theirs[field].flat, strict=True):
                assert mine.ravel().tolist() == other.ravel().tolist()
    path = shared / "pwatools" / "non_res_pwadi.mat"
    theirs = scipy.io.loadmat(path, mat_dtype=True)["pwainc"][0, 0]["A"]
    for mode, pair in zip(load_matlab(path, input_limit=1).modes, theirs, strict=True):
        assert [one.A.tolist() for one in mode.models] == [A.tolist() for A in pair]


@pytest.mark.parametrize("name", ["cart_pwa", "non_res_pwa"])
@pytest.mark.slow
def test_a_real_model_goes_from_convert_to_a_certificate(name, shared, tmp_path):
    problem = tmp_path / "problem.json"
    original = shared / "pwatools" / f"{name}.mat"
    assert main(["convert", str(original), "-o", str(problem), "--input-limit", "1"]) == 0
    certificate = Synthesizer(load_problem(problem), effort=0.1).run()
    share = checked_share(certificate.to_dict() | {"system": json.loads(problem.read_text())})
    assert share > 0 and share == pytest.approx(certificate.region.share)
