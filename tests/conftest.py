"""Fixtures for every test."""

import os
from pathlib import Path

import pytest


@pytest.fixture(scope="session")
def public_data():
    """The folder of public data sets. Tests that need it skip where it is absent."""
    folder = Path(os.environ.get("GREEDI_DATA", Path(__file__).parents[2] / "shared" / "data"))
    if not folder.is_dir():
        pytest.skip("the public data sets are absent: set GREEDI_DATA to their folder")
    return folder
