import subprocess
import sys
from pathlib import Path

import pytest
import torch

import rdma_kv


def test_tensors_of_any_type_go_directly_and_cannot_be_resized(client, transport):
    pool = torch.randn(2, 1000).bfloat16().requires_grad_()
    client.register(pool)
    client.set_from(["k"], [pool[0]])
    assert client.get_into(["k"], [pool[1]]) == [2000]
    assert torch.equal(pool[0], pool[1])
    assert client.stats().direct_bytes == (4000 if transport == "shm" else 0)
    with pytest.raises(RuntimeError, match="not resizable"):
        pool.untyped_storage().resize_(0)
    for wrong, cause in [(pool.t(), "contiguous"), (torch.zeros(1, device="meta"), "CPU")]:
        with pytest.raises(rdma_kv.InvalidError, match=cause):
            client.get_into(["k"], [wrong])


def test_the_example_continues_a_prompt_in_another_process(local):
    example = Path(__file__).parents[2] / "examples" / "prompt_cache.py"
    command = [sys.executable, example, local.url("shm")]
    printed = subprocess.run(command, check=True, stdout=subprocess.PIPE, text=True).stdout
    print(printed)
    assert printed.count("ms to the first token") == 2
    assert "The tokens are the same" in printed
