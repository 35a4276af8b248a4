import secrets

import pytest

from tests.postgres import Server

KINDS = ["sqlite", "directory", "postgres"]


@pytest.fixture(scope="session")
def server():
    with Server() as running:
        yield running


@pytest.fixture
def new_location(request, tmp_path):
    """A function that names a new study of one of the KINDS."""

    def name(kind):
        unique = secrets.token_hex(4)
        if kind == "postgres":
            return request.getfixturevalue("server").url(unique)
        return f"{tmp_path}/{unique}{'.db' if kind == 'sqlite' else '/'}"

    return name


@pytest.fixture(params=KINDS)
def location(request, new_location):
    return new_location(request.param)
