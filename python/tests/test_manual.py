import pytest
from harness import snippets


@pytest.mark.parametrize(("page", "count"), [("README.md", 1), ("docs/python.md", 5)])
def test_the_manuals_python_runs(local, page, count):
    blocks = snippets(page, "python", local.url("shm"))
    assert len(blocks) == count
    for block in blocks:
        exec(block, {})
