import sys

import pytest

from tests.runners.cases import write_inputs


@pytest.fixture
def inputs(tmp_path, monkeypatch):
    """The working folder, which holds the cases' files."""
    folder = tmp_path / "inputs"
    folder.mkdir()
    monkeypatch.chdir(write_inputs(folder))
    monkeypatch.setattr(sys, "path", [*sys.path])  # `module:name` adds the working folder
    yield folder
    for name in ("loose_rules", "capped_quality"):
        sys.modules.pop(name, None)
