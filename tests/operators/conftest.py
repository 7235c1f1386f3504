import pytest
import torch

from ctorch.operators import backends

# "wide" is AVX-512's vector width on any CPU, and "cuda_on_host" the CUDA kernels' bodies.
TEST_BUILDS = [name for name in ("wide", "cuda_on_host") if backends.is_built(name)]
COMPILED = [*backends.instruction_sets(), *TEST_BUILDS]


@pytest.fixture(params=COMPILED)
def compiled_backend(request):
    with backends.forced(request.param):
        yield request.param


@pytest.fixture(params=[*COMPILED, "portable"])
def backend(request):
    """Runs the test once on every back end that this machine can run on CPU tensors."""
    with backends.forced(request.param):
        yield request.param


@pytest.fixture
def set_threads():
    before = torch.get_num_threads()
    yield torch.set_num_threads
    torch.set_num_threads(before)
