"""What the release's commands took and gave, they still do. Today's may take and give more.

`record.py` made the files in `released/` by running the release.
"""

import pytest

from promises import surface
from promises.programs import released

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
def test_the_demo_has_the_same_keys():
    assert surface.missing_keys(released("demo"), surface.keys_of(surface.printed("demo"))) == []


@pytest.mark.parametrize("command", ["sweep", pytest.param("paper", marks=pytest.mark.smoke)])
def test_csv_columns_keep_their_places(command, tmp_path):
    now, then = surface.columns(COLUMNS[command]["line"], tmp_path), COLUMNS[command]["files"]
    assert {name: now[name][: len(heading)] for name, heading in then.items()} == then


def test_a_service_has_the_same_keys_metrics_and_routes(tmp_path):
    now, then = surface.service(tmp_path), released("service")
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
