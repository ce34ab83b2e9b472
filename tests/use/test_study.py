import csv
import json
import multiprocessing
import os
import pickle
import signal
import subprocess
import sys
import threading
import time
from concurrent.futures import ProcessPoolExecutor, ThreadPoolExecutor
from functools import partial
from pathlib import Path

import numpy as np
import pytest
from study_designs import scalar_plant, wedge

import pwactl
from pwactl.use.study import isolation

posix = pytest.mark.skipif(os.name != "posix", reason="needs signals")


def logged(folder):
    """The limit and the process of each synthesis so far."""
    log = folder / "log"
    lines = log.read_text().splitlines() if log.exists() else []
    return [(float(limit), int(pid)) for limit, pid in map(str.split, lines)]


def wait_until(condition):
    deadline = time.monotonic() + 300
    while not condition():
        assert time.monotonic() < deadline
        time.sleep(0.02)


@posix
@pytest.mark.slow
def test_each_fault_costs_one_row(tmp_path, monkeypatch, capfd):
    monkeypatch.setenv("OPENBLAS_NUM_THREADS", "8")
    faults = ["raise", "exit", "return", "unstabilizable", "print", "kill", "threads", None]
    study = pwactl.Study(wedge, {"limit": 1, "fault": faults}, folder=tmp_path)
    table = study.run(workers=1, progress=True)

    failures = ["error", "error", "error", "not_stabilizable"]
    assert table["status"] == [*failures, "certified", "crashed", "certified", "certified"]
    assert "ZeroDivisionError" in table[0].message and "study_designs.py" in table[0].message
    assert "return a plant" in table[2].message
    assert "signal 9" in table[5].message
    assert table[0].certificate is None and table[0].share is None
    assert table[-1].share == pytest.approx(0.45, rel=1e-3)
    assert table[-1].certificate.system == scalar_plant(1)
    assert table[-1].verified_rate == table[-1].certificate.decay_rate
    assert len(list((tmp_path / "rows").iterdir())) == 4  # errors and crashes are tried again
    with (tmp_path / "table.csv").open() as file:
        assert [row["status"] for row in csv.DictReader(file)] == table["status"]
    assert "8/8" in capfd.readouterr().err
    assert not isolation._helpers


@pytest.mark.slow
def test_a_row_is_reused_only_if_it_is_whole_and_its_inputs_are_the_same(tmp_path):
    poles = tmp_path / "poles.json"

    def design(index):
        pole, settings = json.loads(poles.read_text())[index]
        return pwactl.Synthesizer(scalar_plant(4, pole), method="paper", **settings)

    study = pwactl.Study(design, {"index": np.arange(6)}, folder=tmp_path / "study")
    poles.write_text(json.dumps([(1.0, {"max_steps": 2})] * 6))
    first = study.run(workers=1)
    assert set(first["status"]) == {"certified"}

    same = (1.0, {"max_steps": 2})
    poles.write_text(json.dumps([same, (1.25, same[1]), (1.0, {"max_steps": 3}), same, same, same]))
    first[3].path.write_text(first[3].path.read_text()[:-9])
    first[4].path.unlink()
    record = tmp_path / "study" / "rows" / first[5].path.name
    record.write_text(record.read_text().replace('"share": 0', '"share": 7'))
    second = study.run(workers=1)
    assert [row.reused for row in second] == [True, False, False, False, False, False]
    assert second[0].seconds == first[0].seconds
    assert [row.certificate.system.A.item() for row in second] == [1, 1.25, 1, 1, 1, 1]


def is_running(pid):
    stat = Path(f"/proc/{pid}/stat")
    try:
        return stat.read_text().rpartition(")")[2].split()[0] != "Z"
    except OSError:
        return False


@posix
@pytest.mark.parametrize("cause", ["SIGKILL", "SIGINT"])
@pytest.mark.slow
def test_a_stopped_study_resumes(cause, tmp_path):
    """The script has no ``__main__`` guard, and Ctrl-C reaches its whole process group."""
    (tmp_path / "hold 1.5").touch()
    (tmp_path / "script.py").write_text(
        "import functools, signal, pwactl, study_designs\n"
        "signal.signal(signal.SIGINT, signal.default_int_handler)\n"
        f"design = functools.partial(study_designs.wedge, folder={str(tmp_path)!r})\n"
        "pwactl.Study(design, {'limit': [0.5, 1, 1.5, 2]}, folder='study').run(workers=1)\n"
    )
    environment = os.environ | {"PYTHONPATH": str(Path(__file__).parents[1])}
    command = [sys.executable, "script.py"]
    with subprocess.Popen(command, cwd=tmp_path, env=environment, start_new_session=True) as script:
        try:
            wait_until(lambda: len(logged(tmp_path)) == 3 or script.poll() is not None)
            wait_until(lambda: len(list(tmp_path.glob("study/rows/*-*.json"))) == 2)
            (os.killpg if cause == "SIGINT" else os.kill)(script.pid, getattr(signal, cause))
            assert script.wait(300) != 0
        finally:
            script.kill()
    wait_until(lambda: not is_running(logged(tmp_path)[-1][1]))

    (tmp_path / "hold 1.5").unlink()
    design = partial(wedge, folder=str(tmp_path))
    study = pwactl.Study(design, {"limit": [2, 1.5, 1, 0.5]}, folder=tmp_path / "study")
    table = study.run(workers=1)
    assert [row.reused for row in table] == [False, False, True, True]
    assert [limit for limit, _ in logged(tmp_path)] == [0.5, 1, 1.5, 2, 1.5]
    assert table["share"] == pytest.approx([0.9, 0.675, 0.45, 0.225], rel=1e-3)


NOTEBOOK = """
import os
import numpy as np
import pwactl
from study_designs import scalar_plant

class Proportional(pwactl.Initializer):
    def initialize(self, system, mesh):
        return pwactl.Candidate(mesh, np.abs(mesh.vertices[:, 0]), -1.5 * mesh.vertices)

def design(limit):
    if not limit:
        os._exit(3)
    return pwactl.Synthesizer(scalar_plant(limit), method="paper", initializer=Proportional())
"""


def notebook_study(source, limits, folder):
    cells = {"__name__": "__main__"}
    exec(source, cells)
    return pwactl.Study(cells["design"], {"limit": limits}, folder=folder)


@pytest.mark.slow
def test_a_notebooks_classes_under_spawn_and_on_dask(tmp_path):
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
        table = notebook_study(NOTEBOOK, [4, 0], tmp_path).run(executor=pool)
        assert pool.submit(abs, -1).result() == 1  # the crash did not break the pool
    assert table["status"] == ["certified", "crashed"]
    assert "status 3" in table[1].message

    distributed = pytest.importorskip("distributed")

    def children():
        import psutil

        return [child.pid for child in psutil.Process().children()]

    with (
        distributed.LocalCluster(
            n_workers=1,
            threads_per_worker=1,
            host="127.0.0.1",
            dashboard_address=None,
            scheduler_kwargs={"dashboard_address": "127.0.0.1:0"},
            worker_dashboard_address="127.0.0.1:0",
        ) as cluster,
        distributed.Client(cluster) as client,
    ):
        table = notebook_study(NOTEBOOK, [4, 5, 0], tmp_path).run(executor=client)
        assert not any(client.run(children).values())
        edited = notebook_study(NOTEBOOK.replace("1.5", "1.75"), [4], tmp_path)
        again = edited.run(executor=client.get_executor())
        deadline = time.monotonic() + 60  # a bare executor's helpers stop once they are idle
        while any(client.run(children).values()):
            assert time.monotonic() < deadline
            time.sleep(0.1)
    assert table["status"] + again["status"] == ["certified", "certified", "crashed", "certified"]
    assert [row.reused for row in (*table, *again)] == [True, False, False, False]


def test_a_process_that_the_study_stops_is_not_said_to_have_crashed_by_a_signal(monkeypatch):
    garbles = "import os, sys; os.write(1, b'?'); sys.stdin.buffer.read()"
    monkeypatch.setattr(isolation, "_START", garbles)
    monkeypatch.setattr(isolation, "_EXIT_SECONDS", 0.1)
    with pytest.raises(isolation.HelperDied, match="no answer that could be read"):
        isolation._Helper("study").call(b"")


def test_without_a_folder_the_table_holds_the_certificates():
    with ThreadPoolExecutor(1) as pool:
        table = pwactl.Study(wedge, [{"limit": 1}, {"limit": 2, "fault": None}]).run(executor=pool)
    table = pickle.loads(pickle.dumps(table))
    assert table[1].path is None
    assert table[1].certificate.region.share == table[1].share == pytest.approx(0.9, rel=1e-3)


def test_a_grid_varies_its_last_parameter_fastest():
    study = pwactl.Study(wedge, {"limit": np.array([1, 2]), "folder": "ab", "fault": range(2)})
    values = [(row["limit"], row["folder"], row["fault"]) for row in study.parameters]
    assert values == [(1, "ab", 0), (1, "ab", 1), (2, "ab", 0), (2, "ab", 1)]
    assert repr(pickle.loads(pickle.dumps(study))) == "Study(wedge, 4 rows, folder=None)"


@pytest.mark.parametrize(
    ("design", "parameters", "options", "message"),
    [
        (wedge, {"limit": []}, {}, "no rows"),
        (wedge, [1, 2], {}, "expected a grid"),
        (wedge, {"limits": [1]}, {}, "'limits'"),
        (wedge, {"fault": [1]}, {}, "'limit'"),
        (wedge, {"limit": range(1000), "fault": range(1000)}, {}, "limit of 100,000 rows"),
        (lambda share: None, {"share": [1]}, {}, "column of the results"),
        ("paper_umax1", {"limit": [1]}, {}, "expected a function"),
        (partial(wedge, fault=threading.Lock()), {"limit": [1]}, {}, "design: cannot be sent"),
        (wedge, {"limit": [1]}, {"workers": 0}, "workers"),
        (wedge, {"limit": [1]}, {"workers": 1.5}, "workers"),
        (wedge, {"limit": [1]}, {"executor": "dask"}, "executor"),
        (wedge, {"limit": [1]}, {"workers": 1, "executor": ThreadPoolExecutor()}, "only one"),
    ],
)
def test_bad_input_is_refused(design, parameters, options, message):
    with pytest.raises(pwactl.InputError, match=message):
        pwactl.Study(design, parameters).run(**options)


def test_a_closed_dask_client_is_refused():
    distributed = pytest.importorskip("distributed")
    local = {"host": "127.0.0.1", "scheduler_kwargs": {"dashboard_address": "127.0.0.1:0"}}
    with distributed.LocalCluster(n_workers=0, dashboard_address=None, **local) as cluster:
        with distributed.Client(cluster) as client:
            executor = client.get_executor()
        for closed in client, executor:
            with pytest.raises(pwactl.InputError, match=r"^executor: .*closed"):
                pwactl.Study(wedge, {"limit": [1]}).run(executor=closed)


def test_a_file_is_no_folder(tmp_path):
    (tmp_path / "taken").write_text("mine")
    with pytest.raises(pwactl.InputError, match="folder: cannot make"):
        pwactl.Study(wedge, {"limit": [1]}, folder=tmp_path / "taken").run()
