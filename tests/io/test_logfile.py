import os
from pathlib import Path

import pytest

from cluster import eventually
from xorcast.errors import UserError
from xorcast_io import logfile
from xorcast_io.logfile import LogFile


async def test_after_a_rename_and_a_reopening_no_line_is_lost(tmp_path):
    (path := tmp_path / "log").write_text("0\n")
    log = LogFile(path)
    log.write("1\n")
    await eventually(lambda: path.read_text() == "0\n1\n")
    old = path.rename(tmp_path / "old")
    log.reopen()
    log.write("2\n")
    log.close()
    assert (old.read_text(), path.read_text(), log.lost) == ("0\n1\n", "2\n", 0)


def test_the_old_file_goes_on_if_the_new_cannot_be_made(tmp_path, caplog):
    (tmp_path / "a").mkdir()
    log = LogFile(tmp_path / "a/log")
    (tmp_path / "a").rename(tmp_path / "b")
    log.reopen()
    log.write("1\n")
    log.close()
    assert (tmp_path / "b/log").read_text() == "1\n" and "cannot reopen" in caplog.text


def test_a_path_that_cannot_be_written_is_refused(tmp_path):
    with pytest.raises(UserError, match="No such file"):
        LogFile(tmp_path / "none/log")


@pytest.mark.skipif(not Path("/dev/full").exists(), reason="there is no /dev/full")
def test_a_full_disk_costs_lines_and_one_warning(caplog):
    log = LogFile(Path("/dev/full"))
    for _ in range(3):
        log.write("line\n")
    log.close()
    assert log.lost == 3 and caplog.text.count("No space left") == 1


def test_a_disk_that_hangs_holds_up_nobody(tmp_path, monkeypatch):
    monkeypatch.setattr(logfile, "CLOSING_TIME", 0)
    os.mkfifo(path := tmp_path / "pipe")
    reader = os.open(path, os.O_RDONLY | os.O_NONBLOCK)
    log = LogFile(path)
    for _ in range(3 * logfile.MAX_WAITING):
        log.write("x" * 200 + "\n")
    log.close()
    assert log.lost >= logfile.MAX_WAITING
    os.close(reader)
