"""A plant or a mode that is built again from its public attributes loses nothing."""

import copy
import inspect
import pickle

import pytest

from pwactl import Mode, NonlinearSystem, Plant, Polytope, PWASystem, example_names, load_problem

LIMITS = "abs(x1) <= 2, abs(x2) <= 2", "abs(u1) <= 7, abs(u1 - x2) <= 1"
MODELS = [("[0 1; 0 -drag]", [0, 1]), ("[0 1; 0 -2]", [0, "1/mass"])]
MOTOR = PWASystem(
    [
        Mode(models=MODELS, region="x1 <= 1", name="free", inputs={"lower": [-5], "upper": [5]}),
        Mode("[0 1; 0 -1]", [0, 1], region="x1 >= 1", inputs="u1 + x1 <= 2"),
    ],
    *LIMITS,
    parameters={"mass": "1 +- 20%", "drag": 0.5},
    loop={"sample_time": 0.01, "delay": 0.01, "input_error": 0.1, "start_input": 0.2},
)
ARM = NonlinearSystem(["x2", "u1 - g*sin(x1) - abs(x2)"], *LIMITS, parameters={"g": "1 +- 0.1"})
PLANTS = [
    MOTOR,
    MOTOR.with_integral_action("x1", 1),
    ARM,
    ARM.replace(inputs="abs(u1 - x2) <= 1"),
    ARM.with_rate_limit(2).with_loop(sample_time=0.01),
    *map(load_problem, example_names()[::4]),
]


def attributes(plant):
    """Each argument of the plant's constructor, from the attribute of that name."""
    names = [*inspect.signature(type(plant)).parameters, *inspect.signature(Plant).parameters]
    return {name: getattr(plant, name) for name in {*names} - {"keywords", "n_states", "n_inputs"}}


@pytest.mark.parametrize("plant", PLANTS, ids=repr)
def test_a_plant_takes_back_its_own_attributes(plant):
    given = attributes(plant)
    assert type(plant)(**given) == plant
    for name, value in given.items():
        assert plant.replace(**{name: value}) == plant, name
    for mode in plant.modes:
        assert (
            Mode(**{name: getattr(mode, name) for name in inspect.signature(Mode).parameters})
            == mode
        )


def test_joint_limits_and_ranges_survive_copies_of_their_attributes():
    parameters = {**MOTOR.parameters, "drag": 0.7}
    for copied in copy.deepcopy, lambda value: pickle.loads(pickle.dumps(value)):
        other = MOTOR.replace(inputs=copied(MOTOR.inputs), parameters=copied(parameters))
        assert other.to_dict()["inputs"] == [LIMITS[1]]
        assert other.ranges == {"mass": (1, 0.8, 1.2)} and other.parameters["drag"] == 0.7


def test_the_plain_limits_and_the_nominal_values_can_be_had_alone():
    plain = Polytope(MOTOR.inputs.A, MOTOR.inputs.b)
    assert plain == MOTOR.inputs and plain.contains([7]) and MOTOR.parameters["mass"] == 1
    assert not ARM.replace(inputs=plain).limits.are_joint
    assert not ARM.with_parameters(g=float(ARM.parameters["g"])).ranges
