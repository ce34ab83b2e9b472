import sys

import numpy as np
import pytest
from loop_designs import diamond
from proof_designs import contracting

import pwactl
from pwactl import InputError, controller_io_system, plant_io_system

control = pytest.importorskip("control")


def response(design, start, times, **options):
    plant = plant_io_system(design)
    loop = control.interconnect(
        [plant, controller_io_system(design, **options)], inplist=[], outlist=plant.output_labels
    )
    accuracy = {"rtol": 1e-7, "atol": 1e-10}
    return control.input_output_response(loop, times, X0=start, solve_ivp_kwargs=accuracy).y.T


def test_the_interconnected_loop_has_the_closed_form():
    times = np.linspace(0, 2, 9)
    expected = np.outer(np.exp(-times / 2), [0.4, -0.3])
    assert response(diamond(), [0.4, -0.3], times) == pytest.approx(expected, abs=1e-6)


def test_the_min_norm_controller_runs_there_too():
    certificate, times = diamond(), np.linspace(0, 0.5, 3)
    law = pwactl.MinNormController(certificate)
    expected = pwactl.simulate(certificate, [0.4, 0.4], 0.5, controller=law).at(times)
    found = response(certificate, [0.4, 0.4], times, controller=law)
    assert found == pytest.approx(expected, abs=1e-4)


def test_named_signals_and_a_controller_that_is_undefined_at_zero():
    buck = pwactl.load_problem("buck_converter")
    plant = buck.replace(state_names=["coil current", "out.voltage"], input_names=["duty"])
    lqr, times = pwactl.SaturatedGain.lqr(plant), np.linspace(0, 1e-4, 5)
    found = response(plant, [1, 4], times, controller=lambda x: lqr(x) if x[0] > 0.1 else np.nan)
    expected = pwactl.simulate(plant, [1, 4], 1e-4, controller=lqr).at(times)
    assert found == pytest.approx(expected, abs=1e-3)
    assert plant_io_system(plant).input_labels == ["duty"]


@pytest.mark.parametrize(
    ("states", "inputs", "signals"),
    [
        (["flux[0]", "flux[1]"], ["v[0]", "v[1]"], ["flux[0]", "flux[1]", "v[0]", "v[1]"]),
        (["flux[1]", "flux[0]"], ["v[3]", "w"], ["flux[1]", "flux[0]", "v[3]", "w"]),
        (["flux", "flux[0]"], ["v", "w"], ["flux_", "flux[0]", "v", "w"]),
        (["a", "a[1]"], ["a[0]", "a_"], ["a__", "a[1]", "a[0]", "a_"]),
        (["controller", "plant"], ["plant_", "v"], ["controller", "plant", "plant_", "v"]),
        (["a.b", "a_b"], ["c.d_e", "c_d.e"], ["a_b_", "a_b", "c_d_e", "c_d_e_"]),
        (["-a", "b[0:2]"], ["_a", "b[0]"], ["_a_", "b[0_2]", "_a", "b[0]"]),
        (["i(t)", "x+"], ["u*", "w|z"], ["i(t)", "x+", "u*", "w|z"]),
    ],
)
def test_each_name_gives_a_signal_of_its_own(states, inputs, signals):
    plant = diamond().system.replace(state_names=states, input_names=inputs)
    block, times = plant_io_system(plant), np.linspace(0, 1, 3)
    assert block.output_labels + block.input_labels == signals
    found = response(plant, [0.4, -0.3], times, controller=lambda x: x * [-3, -1])
    assert found == pytest.approx(np.exp(np.outer(times, [-2, -1])) * [0.4, -0.3], abs=1e-6)


@pytest.mark.parametrize("name", ["a.b", "-a", "", 3])
def test_a_name_that_python_control_cannot_take_is_refused(name):
    for block in plant_io_system, controller_io_system:
        with pytest.raises(InputError, match=r"^name: "):
            block(diamond(), name=name)


def test_a_plant_without_input():
    found = control.input_output_response(plant_io_system(contracting()), [0, 1], X0=[1, 0])
    assert found.outputs[:, -1] == pytest.approx([np.exp(-1), 0], abs=1e-3)
    with pytest.raises(InputError, match="no input"):
        controller_io_system(contracting())


def test_nan_and_a_missing_library_are_named(monkeypatch):
    with pytest.raises(InputError, match="gave no number"):
        response(diamond(), [0.1, 0], [0, 1], controller=lambda x: x * np.nan)
    monkeypatch.setitem(sys.modules, "control", None)
    with pytest.raises(InputError, match=r"pwactl\[control\]"):
        plant_io_system(contracting())
