import os

import hypothesis
import jax
import pytest

jax.config.update("jax_enable_x64", True)
jax.config.update("jax_num_cpu_devices", 2)

from jaxge.cli.startup import quick_compile_flags  # noqa: E402

# Nearly all of the suite's time is compilation. JAXGE_TEST_OPTIMISED=1 keeps XLA's defaults.
if not os.environ.get("JAXGE_TEST_OPTIMISED"):
    os.environ.setdefault("XLA_FLAGS", quick_compile_flags())

hypothesis.settings.register_profile(
    "seeded", derandomize=True, deadline=None, max_examples=6, database=None
)
hypothesis.settings.load_profile("seeded")


@pytest.fixture(autouse=True, scope="module")
def _free_compiled_code():
    # Each compiled kernel holds memory mappings, of which a process may have only so many.
    yield
    jax.clear_caches()


@pytest.hookimpl(wrapper=True)
def pytest_runtest_makereport():
    report = yield
    if report.skipped and os.environ.get("CI"):
        report.outcome, report.longrepr = "failed", f"a skip fails in CI: {report.longrepr}"
    return report
