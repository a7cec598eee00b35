import pytest
from app_driver import User


@pytest.fixture
def user():
    user = User()
    yield user
    user.close()
