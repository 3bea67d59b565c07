"""PyTorch's tensors, which lack the buffer protocol."""

from typing import Any

from rdma_kv.errors import InvalidError


def as_array(tensor: Any) -> Any:
    """A NumPy array of the same bytes. PyTorch refuses to resize a tensor that has had one."""
    import torch

    if tensor.device.type != "cpu":
        raise InvalidError(f"the tensor is on {tensor.device}, and not on the CPU")
    if not tensor.is_contiguous():
        raise InvalidError("the tensor is not contiguous")
    return tensor.detach().view(-1).view(torch.uint8).numpy()
