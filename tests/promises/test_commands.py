"""What the releases' commands took and gave, they still do. Today's may take and give more.

`record.py` made the files in `released/` by running the releases.
"""

import pytest

from promises import surface
from promises.programs import joined, released

FLAGS, REPORTS, COLUMNS = map(released, ("flags", "reports", "columns"))


@pytest.mark.parametrize("command", FLAGS)
def test_every_flag_choice_and_variable_is_still_taken(command):
    for case in FLAGS[command]:
        _, values = surface.parse(case["line"].split())
        if "variables" in case:
            assert surface.parse(case["short"].split(), case["variables"])[1] == values, case


@pytest.mark.parametrize("line", REPORTS)
def test_a_report_has_the_same_keys_and_payload(line, tmp_path):
    report, then = surface.report(line, tmp_path), REPORTS[line]
    assert report.get("rate", {}).get("payload") == then["payload"]
    assert surface.missing_keys(then.get("keys", {}), surface.keys_of(report)) == []


@pytest.mark.smoke
@pytest.mark.parametrize(("name", "line"), [("demo", "demo"), ("viewers", "demo --viewers")])
def test_the_demo_has_the_same_keys(name, line):
    assert surface.missing_keys(released(name), surface.keys_of(surface.printed(line))) == []


@pytest.mark.parametrize("command", ["sweep", pytest.param("paper", marks=pytest.mark.smoke)])
def test_csv_columns_keep_their_places(command, tmp_path):
    now, then = surface.columns(COLUMNS[command]["line"], tmp_path), COLUMNS[command]["files"]
    assert {name: now[name][: len(heading)] for name, heading in then.items()} == then


@pytest.mark.parametrize("look", [surface.service, surface.web])
def test_a_service_has_the_same_keys_metrics_and_routes(look, tmp_path):
    now, then = look(tmp_path), released(look.__name__)
    for name, keys in then.pop("keys").items():
        assert surface.missing_keys(keys, now["keys"][name]) == [], name
    assert surface.missing(then, now) == []


@pytest.mark.parametrize(
    ("now", "losses"),
    [
        ({"a": [{"b": 2.5, "new": 1}], "c": "text", "new": 1}, 0),
        ({"a": [{"b": None}], "c": None}, 0),
        ({"a": [{"renamed": 1}], "c": None}, 1),
        ({"a": [{"b": "1"}], "c": None}, 1),
        ({"a": [{"b": 1}]}, 1),
    ],
)
def test_the_comparison_sees_losses_and_allows_additions(now, losses):
    then = surface.keys_of({"a": [{"b": 1}, {"b": None}], "c": None})
    assert len(surface.missing_keys(then, surface.keys_of(now))) == losses


def test_joined_recordings_keep_what_either_release_offered():
    earlier = {"gone": 1, "key": "str", "cases": [{"a": 1}, {"b": 1}], "required": ["x"]}
    later = {"new": 1, "key": None, "cases": [{"b": 1}, {"c": 1}], "required": []}
    both = {"gone": 1, "new": 1, "key": "str", "cases": [{"a": 1}, {"b": 1}, {"c": 1}]}
    assert joined(earlier, later) == both | {"required": []}
