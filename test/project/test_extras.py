import pytest

from safempc_ros import InputError
from safempc_ros.extras import INSTALLER, optional


def test_a_missing_extra_is_named_or_else_installed_by_the_scripts(tmp_path, monkeypatch):
    monkeypatch.delenv(INSTALLER, raising=False)
    monkeypatch.syspath_prepend(tmp_path)
    with pytest.raises(InputError, match=r"safempc_ros\[spare\]"):
        optional("not_yet_there", "spare")
    installer = tmp_path / "installer"
    installer.write_text(f"#!/bin/sh\necho \"extra = '$1'\" > {tmp_path}/not_yet_there.py\n")
    installer.chmod(0o755)
    monkeypatch.setenv(INSTALLER, str(installer))
    assert optional("not_yet_there", "spare").extra == "spare"
