"""What the lock makes of each answer that a file system may give."""

import errno
import fcntl
import os

import pytest

from puq_hpc.sampling.storage import lock
from puq_hpc.support.errors import InputError


@pytest.fixture
def answer(monkeypatch):
    def answer(number):
        def flock(*_):
            raise OSError(number, os.strerror(number))

        monkeypatch.setattr(fcntl, "flock", flock)

    monkeypatch.setattr(lock, "PATIENCE", 0.0)
    return answer


@pytest.mark.parametrize("number", [524, errno.ENOSYS, errno.ENOLCK, errno.EINVAL, errno.EIO])
def test_a_file_system_without_locks_is_used_with_a_warning(number, answer, tmp_path, caplog):
    answer(number)
    with lock.locked(tmp_path):
        (message,) = caplog.messages
    assert f"has no locks ({os.strerror(number)})" in message
    assert not list(tmp_path.iterdir())


@pytest.mark.parametrize("number", [errno.EAGAIN, errno.EACCES])
def test_only_these_mean_another_job(number, answer, tmp_path):
    answer(number)
    with pytest.raises(InputError, match="another job"), lock.locked(tmp_path):
        pass


def test_inodes_that_change_are_not_taken_for_another_job(answer, tmp_path, monkeypatch, caplog):
    monkeypatch.setattr(os.path, "samestat", lambda *_: False)
    with lock.locked(tmp_path):
        assert "would go unnoticed" in caplog.text
