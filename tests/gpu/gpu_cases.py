"""The report's plugin for pytest: of each test, run the cases whose `device` is "cuda"."""

import pytest


def pytest_collection_modifyitems(items):
    cases = (item for item in items if hasattr(item, "callspec"))
    items[:] = [case for case in cases if case.callspec.params.get("device") == "cuda"]


def pytest_sessionfinish(session, exitstatus):
    passed = session.config.pluginmanager.get_plugin("terminalreporter").stats.get("passed")
    if exitstatus == pytest.ExitCode.OK and not passed:  # all were skipped
        session.exitstatus = pytest.ExitCode.NO_TESTS_COLLECTED
