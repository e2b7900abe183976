import pytest

from actors.runtime.home import HOME_VERSION, Home, HomeError, lock_folder, unlock


def test_a_key_is_private_to_its_owner(tmp_path):
    home = Home(tmp_path / "home")
    created = home.create_key("client-ann")
    paths = [home.path, home.find_folder("client-ann"), home.find_folder("client-ann") / "key"]
    assert [path.stat().st_mode & 0o777 for path in paths] == [0o700, 0o700, 0o600]
    assert unlock(home.read_key_file("client-ann"), None).node == created.node


def test_a_key_is_never_replaced(tmp_path):
    first = Home(tmp_path).create_key("client-ann")
    with pytest.raises(HomeError, match="exists already"):
        Home(tmp_path).create_key("client-ann")
    assert Home(tmp_path).read_key_file("client-ann") == first


def test_an_encrypted_key_opens_with_its_passphrase_only(tmp_path):
    Home(tmp_path).create_key("client-ann", "öpen sesame")
    key_file = Home(tmp_path).read_key_file("client-ann")
    keys = unlock(key_file, "öpen sesame")
    assert keys.node == key_file.node
    assert keys._seed not in (tmp_path / "nodes/client-ann/key").read_bytes()
    with pytest.raises(HomeError, match="wrong"):
        unlock(key_file, "open sesame")
    with pytest.raises(HomeError, match="needs its passphrase"):
        unlock(key_file, None)


def test_a_newer_format_is_refused_by_name(tmp_path):
    (tmp_path / "charter").write_bytes(bytes([HOME_VERSION + 1, 0x90]))
    with pytest.raises(HomeError, match=f"format version {HOME_VERSION + 1}"):
        Home(tmp_path).read_charter()


def test_a_folder_has_one_user_at_a_time(tmp_path):
    with lock_folder(tmp_path), pytest.raises(HomeError, match="in use"):
        lock_folder(tmp_path)
    lock_folder(tmp_path).close()
