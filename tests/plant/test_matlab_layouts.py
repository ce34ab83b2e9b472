"""Plain A and B, MPT's sysStruct, and whatever else a MAT file holds beside a model."""

import json
import struct
import tracemalloc
from pathlib import Path

import numpy as np
import pytest
import scipy.io
import scipy.sparse

from pwactl import InputError, Mode, Polytope, PWASystem, load_matlab, load_problem
from pwactl.plant.io.mat_file import MALFORMED, UNNAMED, read_variables
from pwactl.use.cli import main

FIXTURES = Path(__file__).parents[1] / "fixtures"
A, A_WALL, B = [[0.0, 1], [4, 0]], [[0.0, 1], [-20, 0]], [[0.0], [1]]
LIMITS = {"input_limit": 1, "domain": Polytope.box([-0.5, -2], [0.5, 2])}
LINEAR = PWASystem(Mode(A, B), LIMITS["domain"], "abs(u1) <= 1")
WALL = LINEAR.replace(modes=[Mode(A, B, None, "x1 <= 0.25"), Mode(A_WALL, B, [0, 4], "x1 >= 0.25")])


def cells(*matrices):
    return np.fromiter(map(np.array, matrices), object)


def sys_struct(**changes):
    fields = {
        "A": cells(A, A_WALL),
        "B": cells(B, B),
        "f": cells([[0], [0]], [[0], [4]]),
        "C": cells([[2, 0]], [[2, 0]]),
        "D": cells([[0]], [[0]]),
        "g": cells([[1]], [[1]]),
        "guardX": cells([[1, 0]], [[-1, 0]]),
        "guardU": cells([[0]], [[0]]),
        "guardC": cells([[0.25]], [[-0.25]]),
        "xmin": [[-np.inf], [-2]],
        "xmax": [[7], [2]],
        "ymin": 0,
        "ymax": 2,
        "umin": -1,
        "umax": 1,
        "dumin": -np.inf,
        "dumax": np.inf,
        "Ts": 0,
    }
    return {key: value for key, value in (fields | changes).items() if value is not None}


def same(plant, other):
    arrays = all(np.array_equal(getattr(plant, key), getattr(other, key)) for key in "ABe")
    return arrays and all(
        getattr(plant, key) == getattr(other, key) for key in ("regions", "domain", "inputs")
    )


def test_convert_takes_plain_matrices(mat_file, capsys):
    path = mat_file({"A": A, "B": B, "C": [[1, 0]], "D": 0})
    assert main(["convert", str(path), "--input-limit", "1", "--lower=-.5,-2", "--upper=.5,2"]) == 0
    assert same(load_problem(json.loads(capsys.readouterr().out)), LINEAR)


@pytest.mark.parametrize(
    "variables",
    [
        {"A": A, "B": B, "e": [[2j], [-2j]], "f": 50, "umax": "text", "Ts": 0},
        {"A": A, "B": B, "constraint": {"A": np.eye(2), "b": [[1], [1]]}},
        {"plant": {"A": A, "B": B, "E": np.zeros((0, 0)), "a": 9.81, "noise": 0}, "A": 3},
    ],
)
def test_other_things_with_a_model_s_names_do_not_count(variables, mat_file):
    assert same(load_matlab(mat_file(variables), **LIMITS), LINEAR)


def test_the_file_s_own_variables_are_one_model_of_several(mat_file):
    path = mat_file({"A": A, "B": B, "sysStruct": sys_struct()})
    with pytest.raises(InputError, match="several models, 'sysStruct', 'A'"):
        load_matlab(path)
    assert same(load_matlab(path, variable="A", **LIMITS), LINEAR)


def test_a_sys_struct_brings_its_limits_and_names(mat_file):
    labels = {"StateName": cells("θ", "rate"), "InputName": "torque"}
    plant = load_matlab(mat_file({"sysStruct": sys_struct(**labels)}))
    assert same(plant, WALL)
    assert plant.state_names + plant.input_names == ("θ", "rate", "torque")
    assert load_matlab(mat_file(sys_struct(StateName=cells("x", "x")))).state_names == ("x1", "x2")


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"guardU": cells([[0]], [[1]])}, "guardU: is not zero"),
        ({"guardC": None}, "no field guardC"),
        ({"dumax": 0.1}, "dumax: .* not converted"),
        ({"noise": {"H": 1}}, "noise: .* not converted"),
        ({"Pbnd": {"H": 1}}, "Pbnd: .* --lower"),
        ({"D": cells([[0]], [[1]])}, "depend on the input"),
        ({"g": cells([[0]], [[1]])}, "depend on the mode"),
        ({"ymin": None, "umax": np.inf}, "--input-limit .* --lower"),
        ({"xmax": [1, 2, 3]}, "xmax: expected one number for each state"),
    ],
)
def test_no_part_of_a_sys_struct_is_dropped_in_silence(changes, message, mat_file):
    with pytest.raises(InputError, match=message):
        load_matlab(mat_file({"s": sys_struct(**changes)}))


@pytest.mark.parametrize("is_loose", [False, True])
@pytest.mark.parametrize(
    ("fields", "message"),
    [
        ({"umin": -1, "umax": 1, "Ts": []}, "MPT takes such a model in discrete time"),
        ({"dumax": 0.1}, "dumax: .* not converted"),
        ({"du_min": 0}, "du_min: .* not converted"),
        ({"xbool": 2}, "xbool: .* not converted"),
        ({"onlymld": 1}, "onlymld: .* not converted"),
        ({"data": {"MLD": {"A": A}, "onlymld": 1}}, "onlymld: .* not converted"),
        ({"InputDelay": 0.1}, "InputDelay: .* under 'loop'"),
        ({"noise": 0.1}, "noise: .* under 'parameters'"),
        ({"E": np.diag([1, 2])}, "E: fits the dynamics"),
        ({"e": [[0], [1]], "umin": -1, "umax": 1}, "e: fits the dynamics"),
        ({"guardU": 1}, "guardU: is not zero"),
        ({"C": [[1, 0]], "D": 1, "ymax": 1}, "ymax: limit outputs that depend on the input"),
    ],
)
def test_no_layout_drops_what_changes_the_plant(fields, message, is_loose, mat_file):
    model = {"A": A, "B": B, "Ts": 0} | fields
    with pytest.raises(InputError, match=message):
        load_matlab(mat_file(model if is_loose else {"s": model}), **LIMITS)


@pytest.mark.parametrize("is_loose", [False, True])
def test_the_affine_term_and_the_limits_are_read_in_or_out_of_a_struct(is_loose, mat_file):
    model = {"A": A, "B": B, "f": [[0], [0.5]], "umin": -1, "umax": 2, "C": [[2, 0]], "ymax": 0.5}
    model |= {"xmin": [-3, -3], "xmax": [3, 3], "InputDelay": 0, "data": {"onlymld": 0}}
    path = mat_file(model if is_loose else {"s": model})
    plant = load_matlab(path, continuous=True)
    assert plant.e.tolist() == [[0, 0.5]] and plant.inputs == Polytope.box([-1], [2])
    assert plant.domain == Polytope.box([-3, -3], [0.25, 3])
    assert load_matlab(path, continuous=True, **LIMITS).domain == Polytope.box(
        [-0.5, -2], [0.25, 2]
    )


def test_fields_that_the_user_overrides_are_not_read(mat_file):
    path = mat_file({"s": sys_struct(Pbnd={"H": 1}, xmax="text", umin=1j)})
    assert same(load_matlab(path, **LIMITS), WALL)


@pytest.mark.parametrize(
    ("variables", "message", "plant"),
    [
        ({"s": sys_struct(Ts=None)}, "MPT takes such a model in discrete time", WALL),
        ({"s": sys_struct(Ts=1)}, "discrete-time .* sampled from$", WALL),
        ({"s": {"A": A, "B": B, "Ts": -1}}, "Ts: leaves the sample time .* open", LINEAR),
        ({"A": A, "B": B, "dt": 0.01}, "dt, which may be .* --continuous", LINEAR),
    ],
)
def test_time_is_continuous_only_if_the_file_or_the_user_says_so(
    variables, message, plant, mat_file
):
    with pytest.raises(InputError, match=message):
        load_matlab(mat_file(variables), **LIMITS)
    assert same(load_matlab(mat_file(variables), continuous=True, **LIMITS), plant)


@pytest.mark.parametrize("version", [6, 7])
def test_octave_s_sizes_are_not_trusted(version):
    path = FIXTURES / f"octave_workspace_v{version}.mat"
    assert same(load_matlab(path, input_limit=1), WALL)
    with pytest.raises(InputError, match=r"'sys' is an object of class 'ss'.*ssdata"):
        load_matlab(path, variable="sys")


@pytest.mark.parametrize("compressed", [False, True])
def test_large_or_deep_data_beside_a_model_is_never_held(compressed, mat_file):
    log, deep = np.zeros(70_000_000 if compressed else 20_000_000, np.uint8), np.zeros(1)
    for _ in range(50):
        deep = {"inner": deep}
    variables = {"deep": deep, "s": {"log": log, "deep": deep, **sys_struct()}, "e": log[:9999]}
    path = mat_file(variables, do_compression=compressed)
    tracemalloc.start()
    plant = load_matlab(path)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert same(plant, WALL) and peak < len(log) / 4


def test_damage_matters_only_where_the_model_may_be(mat_file):
    path = mat_file({"s": {"mark": np.full((1, 1), 1234.5), **sys_struct()}, "last": np.eye(9)})
    content = bytearray(path.read_bytes())
    content[content.index(struct.pack("d", 1234.5)) - 8] = 99  # the type of the element
    path.write_bytes(content[:-100])
    assert same(load_matlab(path), WALL)

    content = mat_file({"A": A, "B": B}).read_bytes()
    for lost in (8, 60):  # B's numbers, or its name too: A alone would be another plant
        path.write_bytes(content[:-lost])
        with pytest.raises(InputError, match="cut short"):
            load_matlab(path, domain=LIMITS["domain"])


def test_a_wrong_checksum_is_noticed(mat_file):
    path = mat_file({"s": sys_struct()}, do_compression=True)
    content = path.read_bytes()
    path.write_bytes(content[:-1] + bytes([content[-1] ^ 1]))
    with pytest.raises(InputError, match="damaged"):
        load_matlab(path)


def test_a_logical_sparse_matrix_as_matlab_tags_it(mat_file):
    path = mat_file({"B": scipy.sparse.csc_array(np.array(B, bool)), "A": A})
    as_bytes, as_doubles = (struct.pack("HHB", kind, 1, 1) for kind in (2, 9))
    assert path.read_bytes().count(as_bytes) == 1
    path.write_bytes(path.read_bytes().replace(as_bytes, as_doubles))
    assert same(load_matlab(path, **LIMITS), LINEAR)


@pytest.mark.parametrize("ending", [b"\0\2IM", b"\2\0MI"])
def test_hdf5_is_known_by_its_version_and_not_its_text(ending, tmp_path):
    (path := tmp_path / "new.mat").write_bytes(b"MATLAB 7.0".ljust(124) + ending + bytes(999))
    with pytest.raises(InputError, match=r"HDF5.* -v7$"):
        load_matlab(path)


def test_scipy_s_sample_files_read_as_scipy_reads_them():
    folder = Path(scipy.io.matlab.__file__).parent / "tests" / "data"
    paths = [*folder.glob("test*_[567].*.mat"), *folder.glob("logical_sparse.mat")]
    if not paths:
        pytest.skip("this scipy has no sample files")
    compared = 0
    for path in (path for path in paths if "hdf5" not in path.name):
        ours, theirs = read_variables(path, lambda name: True), scipy.io.loadmat(path)
        assert UNNAMED not in ours and all(value is not MALFORMED for value in ours.values())
        for name, value in ours.items():
            if isinstance(value, np.ndarray) and value.dtype == float and value.size:
                other = theirs[name]
                assert np.array_equal(value, getattr(other, "toarray", lambda a=other: a)())
                compared += 1
    assert compared > 20
