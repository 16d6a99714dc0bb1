"""A cached kernel gives the figures of an empty cache, whatever happened to sources and cache."""

import json
import os
import subprocess
import sys
import tomllib
from pathlib import Path

import pytest

from tests.surveys import SMALL_CASE

SOURCES = {
    "__init__": "",
    "far": "STEP = 1\n",
    "near": "from toy.far import STEP\nTWICE = 2 * STEP\n",
    "pair": "from collections import namedtuple\nPair = namedtuple('Pair', 'a b')\n",
    "kernels": (
        "from industrial_sae.support.compiled import kernel\n"
        "from toy import (\n    near,\n)\n"
        "from toy.pair import Pair\n"
        "@kernel\n"
        "def add(pair):\n"
        "    return pair.a + near.TWICE\n"
    ),
}
CALL = (
    "from toy.kernels import Pair, add\n"
    "print(add(Pair(a={0}, b={0} * 0)), sum(add.stats.cache_hits.values()))"
)
NO_WRITING = (
    "from numba.core.caching import IndexDataCacheFile\n"
    "def full(*_): raise OSError(28, 'No space left on device')\n"
    "IndexDataCacheFile._save_data = full\n"
)
# Numba has imported the name for itself by then, so only we miss it.
NO_PRIVATE_NAMES = "import numba.core.ccallback\ndel numba.core.caching.FunctionCache\n"


class Toy:
    """A package whose kernel rests on three other files."""

    def __init__(self, folder):
        self.folder = folder
        (folder / "toy").mkdir()
        for name, source in SOURCES.items():
            (folder / "toy" / f"{name}.py").write_text(source)

    def edit(self, name, old, new):
        (self.folder / "toy" / f"{name}.py").write_text(SOURCES[name].replace(old, new))

    def call(self, before="", value=10):
        """The kernel's result in a new process, and whether it came from the cache."""
        environment = os.environ | {"NUMBA_CACHE_DIR": str(self.folder / "cache")}
        command = [sys.executable, "-B", "-c", before + CALL.format(value)]
        result, hits = subprocess.check_output(command, env=environment, cwd=self.folder).split()
        return float(result), hits == b"1"

    def files(self, suffix):
        return list((self.folder / "cache").rglob(f"*.{suffix}"))


@pytest.fixture
def toy(tmp_path):
    return Toy(tmp_path)


@pytest.mark.slow
@pytest.mark.parametrize("before", ["", NO_PRIVATE_NAMES], ids=["own cache", "public cache"])
def test_a_kernel_follows_the_files_that_it_rests_on(toy, before):
    assert [toy.call(before), toy.call(before)] == [(12, False), (12, True)]
    toy.edit("far", "1", "5")
    assert toy.call(before) == (20, False)
    toy.edit("pair", "a b", "b a")
    assert toy.call(before) == (20, False)


@pytest.mark.slow
def test_a_kernel_does_not_outlive_a_write_that_failed(toy):
    toy.call()
    toy.edit("far", "1", "5")
    assert [toy.call(NO_WRITING), toy.call()] == [(20, False), (20, False)]
    assert len(toy.files("nbc")) == 1

    toy.files("nbi")[0].write_bytes(b"")  # so that the next entry takes the first one's number
    assert [toy.call(NO_WRITING, 0.5), toy.call(value=0.5)] == [(10.5, False), (10.5, False)]


def test_an_upgrade_under_a_running_process_leaves_nothing_in_the_cache(toy):
    upgrade = "import time, industrial_sae.support, toy.far\ntime.sleep(0.1)\n"
    upgrade += "with open('toy/far.py', 'w') as file: file.write('STEP = 5')\n"
    assert [toy.call(upgrade), toy.call()] == [(12, False), (20, False)]


def test_the_version_is_later_than_that_of_every_stored_release():
    def numbers(version):
        return tuple(map(int, version.split(".")))

    project = tomllib.loads((Path(__file__).parents[2] / "pyproject.toml").read_text("utf-8"))
    manifests = (SMALL_CASE.parent / "releases").rglob("manifest.json")
    released = [json.loads(path.read_bytes())["versions"]["industrial-sae"] for path in manifests]
    assert numbers(project["project"]["version"]) > max(map(numbers, released))
