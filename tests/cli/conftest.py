import shlex

import pytest

from sparsecode.cli import run


@pytest.fixture
def command(tmp_path, monkeypatch, capsys):
    """Runs a command line in a folder of its own, checks its status, and returns its stderr."""
    monkeypatch.chdir(tmp_path)

    def said(line, status=0):
        found, text = run(shlex.split(line)), capsys.readouterr().err
        assert found == status, text
        return text

    return said
