import pytest
import torch


@pytest.fixture(params=["cpu", "cuda"])
def device(request):
    """No GPU has run these tests. Their run on the CPU shows that they ask for the right thing."""
    if request.param == "cuda" and not torch.cuda.is_available():
        pytest.skip("no CUDA device")
    return request.param
