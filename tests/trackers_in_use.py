"""A cheap tracker for the tests of what users do with one."""

from functools import cache

from pwactl import Mode, PWASystem, Synthesizer


@cache
def tank():
    """One state, a load, a delay and noise. The command is for an output."""
    plant = PWASystem(
        Mode([["-leak"]], [[1]], e=["-load"]),
        domain="abs(level) <= 1",
        inputs="abs(flow) <= 2",
        parameters={"leak": 1, "load": "0 +- 0.2"},
        outputs={"volume": "2*level"},
        commands={"volume": (-1, 1)},
        loop={"sample_time": 0.02, "delay": 0.005, "measurement_error": 0.001},
        state_names=["level"],
        state_units=["m"],
        input_names=["flow"],
        time_unit="s",
    )
    return Synthesizer(plant, effort=0.1).run()
