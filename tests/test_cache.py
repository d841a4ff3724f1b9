"""The cache holds code, so it is used only if it is whole and no other user can change it."""

import os
import pickle

import pytest

from thiele import files
from thiele.syntax.parser import grammar

as_root = pytest.mark.skipif(os.geteuid() != 0, reason="only root can give a file away")


@pytest.fixture
def folder(tmp_path, monkeypatch):
    monkeypatch.setenv("XDG_CACHE_HOME", str(tmp_path / "cache"))
    files.write_cached("entry", b"content")
    assert files.read_cached("entry") == b"content"
    return tmp_path / "cache/thiele"


@pytest.mark.parametrize("place", ["entry", ".", ".."])
def test_what_anyone_can_write_is_not_read(folder, place):
    (folder / place).chmod(0o777)
    assert files.read_cached("entry") is None


@as_root
@pytest.mark.parametrize("place", ["entry", ".", ".."])
@pytest.mark.parametrize("owners", [(65534, -1), (-1, 65534)])
def test_what_another_user_or_group_can_write_is_not_read(folder, place, owners):
    os.chown(folder / place, *owners)
    (folder / place).chmod(0o770)
    assert files.read_cached("entry") is None


def test_a_private_folder_in_a_shared_one_like_tmp_is_used(folder):
    folder.parent.chmod(0o1777)
    assert files.read_cached("entry") == b"content"


@pytest.mark.parametrize("damage", [lambda data: b"", lambda data: data[:-1], lambda data: data[:-1] + b"?"])
def test_a_damaged_entry_is_not_read(folder, damage):
    (folder / "entry").write_bytes(damage((folder / "entry").read_bytes()))
    assert files.read_cached("entry") is None


def test_a_cache_that_cannot_be_written_is_no_error(folder, monkeypatch):
    (folder / "blocked").mkdir()
    files.write_cached("blocked", b"content")
    assert (files.read_cached("blocked"), len(list(folder.iterdir()))) == (None, 2)
    monkeypatch.setenv("XDG_CACHE_HOME", str(folder / "entry"))
    files.write_cached("entry", b"content")
    assert files.cache_folder() is None


def test_the_grammar_is_cached_and_is_rebuilt_when_damaged(folder):
    tree = grammar.__wrapped__().parse("(1 +\n2)", start="formula")
    (entry,) = folder.glob("grammar-*")
    written = entry.stat().st_ino
    assert grammar.__wrapped__().parse("(1 +\n2)", start="formula") == tree
    assert entry.stat().st_ino == written
    entry.write_bytes(bytes(32) + pickle.dumps("no grammar"))
    assert grammar.__wrapped__().parse("(1 +\n2)", start="formula") == tree
    assert files.read_cached(entry.name)
