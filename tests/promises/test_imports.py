"""The public imports are called as they were in the releases, and docs/api.md lists them.

`record.py` read each `released/*/api.json` off that release's own functions and classes.
"""

import inspect
import re
from importlib import import_module
from pathlib import Path

import pytest

import xorcast_client
from promises import surface
from promises.programs import released, write_files
from promises.public import PUBLIC
from xorcast_lab.service.deployment import deploy
from xorcast_lab.service.load import faults, read_all

API = released("api")
PAGE = (Path(__file__).parents[2] / "docs/api.md").read_text()


@pytest.mark.parametrize(("module", "name"), [(m, name) for m in API for name in API[m]])
def test_a_released_name_takes_the_same_calls(module, name):
    assert name in PUBLIC[module]
    then, now = API[module][name], surface.describe(module, name)
    calls = [(then, now)] if "required" in then else []
    calls += [(call, now["methods"][method]) for method, call in then.get("methods", {}).items()]
    for old, new in calls:
        # A parameter may gain a default, and a new one must have one.
        assert set(new["required"]) <= set(old["required"])
        new["required"] = old["required"]
    assert surface.missing(then, now) == []


def test_the_page_lists_the_public_names_and_their_parameters():
    section = PAGE.partition("\n## All public names\n")[2].partition("\n## ")[0]
    listed = {}
    for module, cell in re.findall(r"^\| `([\w.]+)` \| (.+?) \|", section, re.MULTILINE):
        for name, parameters in re.findall(r"`(\w+)(?:\((.*?)\))?`", cell):
            listed.setdefault(module, set()).add(name)
            thing = getattr(import_module(module), name)
            if parameters:
                shown = re.findall(r"(?:^|, )(\w+)", parameters)
                assert shown == list(inspect.signature(thing).parameters), name
    assert listed == {module: set(names) for module, names in PUBLIC.items()}
    assert set(xorcast_client.__all__) == listed["xorcast_client"]


async def test_a_deployment_is_read_and_judged_through_the_released_names(tmp_path):
    write_files(library := tmp_path / "library", {"a": 20_000, "b": 9000})
    write_files(other := tmp_path / "other", {"a": 20_001})
    async with deploy(library, 1, ["--transport=ws"]) as service:
        fetches = await read_all(service.endpoints, library, [["a", "b"]])
        assert [(f.name, f.outcome, f.size) for f in fetches] == [
            ("a", "exact", 20_000),
            ("b", "exact", 9000),
        ]
        assert faults(fetches) == service.crashes() == []
        assert len(faults(await read_all(service.endpoints, other, [["a"]]))) == 1
        assert len((await service.status())["clients"]) == len(service.gateways) == 1
