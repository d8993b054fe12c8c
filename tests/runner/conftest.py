import socket

import pytest

from tests.runner.service import log_in


@pytest.fixture(autouse=True)
def offline(monkeypatch):
    """Vendors' clients must find no network, whatever account this machine has saved."""

    def refuse(*args, **options):
        raise AssertionError("A test tried to use the network.")

    monkeypatch.setattr(socket.socket, "connect", refuse)
    monkeypatch.setattr(socket, "getaddrinfo", refuse)


@pytest.fixture
def path(tmp_path):
    return tmp_path / "run.job"


@pytest.fixture
def connect(tmp_path):
    return lambda *fates, **options: log_in(tmp_path / "service", fates, **options)
