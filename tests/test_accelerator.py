"""Every task, loop and public function on a stand-in for a GPU, against the same on the CPU."""

import multiprocessing
import pkgutil
from concurrent.futures import ProcessPoolExecutor

import pytest
import torch

from tests.support import device_scenarios as scenarios
from torchprop.cli import tasks

pytestmark = pytest.mark.skipif(
    not hasattr(torch.utils.backend_registration, "_setup_privateuseone_for_python_backend"),
    reason="this torch cannot define a device in Python",
)
CASES = [
    (name, kind)
    for name in scenarios.SCENARIOS
    for kind in ("like CUDA", "no float64", "default device")
    if kind != "default device" or not name.startswith("task=")
]


@pytest.fixture(scope="module")
def worker():
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn"), scenarios.start_worker) as pool:
        yield lambda function, *args: pool.submit(function, *args).result()


@pytest.mark.parametrize(("name", "kind"), CASES)
def test_the_card_gives_what_the_cpu_gives(worker, name, kind, tmp_path):
    on_cpu, on_card, launches = worker(scenarios.compare, name, kind, tmp_path)
    tolerance = 2e-3 if kind == "no float64" else 1e-6
    assert on_card == pytest.approx(on_cpu, rel=tolerance, abs=tolerance)
    assert launches > 5 or name in ("task=inspect", "task=histograms", "task=grow")  # those work on the host


def test_every_task_has_a_scenario():
    names = {module.name for module in pkgutil.iter_modules(tasks.__path__)}
    assert names - set(scenarios.TASKS) == {"gather"}


@pytest.mark.parametrize(("largest", "options"), [(1000, {}), (1000, {"frontier": "tensor"}), (10**6, {})])
def test_a_full_card_raises_the_documented_error(worker, largest, options):
    assert worker(scenarios.out_of_memory, largest, options) == "MemoryLimitError"
