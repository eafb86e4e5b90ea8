"""What a killed run leaves behind is cleared away, and what a live one is writing is not."""

from robustdesign.common.files import try_lock, write_atomically


def test_the_next_write_removes_a_dead_runs_partial_file(tmp_path):
    dead, alive, users = (tmp_path / f".{name}.partial" for name in ("a" * 32, "b" * 32, "mine"))
    for path in (dead, alive, users):
        path.write_text("half")
    with alive.open("ab") as file:
        assert try_lock(file)
        write_atomically(tmp_path / "results.json", "whole")
    assert set(tmp_path.iterdir()) == {alive, users, tmp_path / "results.json"}
    assert (tmp_path / "results.json").read_text() == "whole"
