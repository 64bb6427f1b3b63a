import gc
import inspect
import os
import re

import hypothesis
import jax
import pytest

jax.config.update("jax_enable_x64", True)
jax.config.update("jax_num_cpu_devices", 2)

from jaxge.cli.startup import quick_compile_flags  # noqa: E402

# Nearly all of the suite's time is compilation. JAXGE_TEST_OPTIMISED=1 keeps XLA's defaults.
if not os.environ.get("JAXGE_TEST_OPTIMISED"):
    one_thread = "--xla_cpu_parallel_codegen_split_count=1"
    os.environ.setdefault("XLA_FLAGS", f"{quick_compile_flags()} {one_thread}")

# As the commands do: tracing makes millions of objects, and locations slow the lowering.
gc.set_threshold(200_000)
jax.config.update("jax_traceback_in_locations_limit", 0)

hypothesis.settings.register_profile(
    "seeded", derandomize=True, deadline=None, max_examples=6, database=None
)
hypothesis.settings.load_profile("seeded")


@pytest.fixture(autouse=True, scope="module")
def _free_compiled_code():
    # Each compiled kernel holds memory mappings, of which a process may have only so many.
    yield
    jax.clear_caches()


_TRANSFORMS = re.compile(
    r"jax\.(jit|vmap|grad|value_and|jvp|vjp|jac|hessian|shard|export|make_jaxpr)"
)


@pytest.hookimpl(tryfirst=True)
def pytest_collection_modifyitems(items):
    for item in items:
        about_jax = item.path.parent.name in ("arrays", "batching", "embedding")
        source = inspect.getsource(item.function) if hasattr(item, "function") else ""
        if about_jax or _TRANSFORMS.search(source):
            item.add_marker("transformations")
        # The tests of a module share their compiled programs.
        if not item.get_closest_marker("xdist_group"):
            item.add_marker(pytest.mark.xdist_group(item.path.stem))


@pytest.hookimpl(wrapper=True)
def pytest_runtest_makereport():
    report = yield
    if report.skipped and os.environ.get("JAXGE_NO_SKIPS"):
        report.outcome, report.longrepr = "failed", f"a skip fails in CI: {report.longrepr}"
    return report
