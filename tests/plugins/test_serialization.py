"""Test that a user's object reaches a process that cannot import its module."""

import importlib.util
import pickle
import sys

from gpuqrs.plugins.serialization import serialize_function


def test_a_class_from_a_module_that_was_loaded_by_path_is_sent_with_its_code(tmp_path, monkeypatch):
    (tmp_path / "by_path.py").write_text("class Walk:\n    step = 3\n")
    spec = importlib.util.spec_from_file_location("by_path", tmp_path / "by_path.py")
    module = importlib.util.module_from_spec(spec)
    spec.loader.exec_module(module)
    with monkeypatch.context() as patch:
        patch.setitem(sys.modules, "by_path", module)
        payload, _ = serialize_function(module.Walk, "walk")
    assert pickle.loads(payload).step == 3
