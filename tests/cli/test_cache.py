import os

from jaxge.cli import cache


def test_a_compiled_program_that_was_renamed_or_replaced_is_removed(tmp_path):
    compiled, _ = cache.checked_folders(tmp_path)
    for age, name in enumerate("abcd"):
        (compiled / name).write_text(name)
        os.utime(compiled / name, (age, age))
    cache.close(tmp_path)
    (compiled / "a").replace(compiled / "b")
    (compiled / "c").write_text("d")
    cache.checked_folders(tmp_path)
    assert [path.name for path in compiled.iterdir()] == ["d"]


def test_the_entries_used_last_are_kept_within_the_limit(tmp_path):
    folders = cache.checked_folders(tmp_path)
    for age in range(6):
        path = folders[age % 2] / str(age)
        path.write_bytes(bytes(100))
        os.utime(path, (10 if age == 0 else age, age))
    cache.close(tmp_path, most_bytes=350)
    cache.checked_folders(tmp_path)
    assert sorted(path.name for path in tmp_path.glob("*/*")) == ["0", "4", "5"]
