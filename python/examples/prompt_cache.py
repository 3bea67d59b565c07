"""One process stores a prompt's KV cache, and another loads it and continues the prompt.

pip install torch transformers
python prompt_cache.py shm:///path/of/the/shmsocket
"""

import hashlib
import multiprocessing
import sys
import time
from collections.abc import Callable
from concurrent.futures import ProcessPoolExecutor
from typing import Any, TypeVar

import torch
from transformers import AutoModelForCausalLM, AutoTokenizer, DynamicCache

import rdma_kv

MODEL = "distilbert/distilgpt2"
PROMPT = (
    "".join(f"On day {day} the ship sailed {20 + day} miles to the west. " for day in range(1, 71))
    + "On day"
)
NEW_TOKENS = 20

T = TypeVar("T")


def prepare() -> tuple[Any, torch.Tensor, str]:
    """The model, the prompt's tokens, and the key of their cache."""
    torch.set_grad_enabled(False)
    model = AutoModelForCausalLM.from_pretrained(MODEL)
    tokens = AutoTokenizer.from_pretrained(MODEL)(PROMPT, return_tensors="pt").input_ids
    # The first run is slow whatever it is given.
    model(tokens[:, :8])
    return model, tokens, f"{MODEL}:{hashlib.sha256(tokens.numpy()).hexdigest()}"


def empty_cache(model: Any, length: int) -> torch.Tensor:
    """Room for the keys and the values of each layer."""
    heads = model.config.n_head
    return torch.empty(model.config.n_layer, 2, 1, heads, length, model.config.n_embd // heads)


def generate(model: Any, tokens: torch.Tensor, cache: Any, since: float) -> tuple[list[int], float]:
    """The likeliest tokens to follow, and the seconds until the first of them."""
    new, times = [], []
    for _ in range(NEW_TOKENS):
        logits = model(tokens, past_key_values=cache, logits_to_keep=1).logits
        tokens = logits.argmax(-1)
        new.append(int(tokens))
        times.append(time.perf_counter() - since)
    return new, times[0]


def run_and_store(url: str) -> tuple[list[int], float]:
    """Runs the whole prompt, and stores its cache but for the last token."""
    (model, tokens, key), cache = prepare(), DynamicCache()
    outcome = generate(model, tokens, cache, time.perf_counter())
    length = tokens.shape[1] - 1
    pool = empty_cache(model, length)
    for slot, layer in zip(pool, cache.layers, strict=True):
        slot[0], slot[1] = layer.keys[:, :, :length], layer.values[:, :, :length]
    with rdma_kv.Client(url) as client, client.register(pool):
        client.set_from([key], [pool], ttl=600)
    return outcome


def load_and_continue(url: str) -> tuple[list[int], float]:
    """Loads the cache, and runs only the prompt's last token."""
    (model, tokens, key), cache = prepare(), DynamicCache()
    pool = empty_cache(model, tokens.shape[1] - 1).zero_()
    with rdma_kv.Client(url) as client, client.register(pool):
        started = time.perf_counter()
        if client.get_into([key], [pool]) != [pool.nbytes]:
            sys.exit("The cache is missing.")
        for index, (keys, values) in enumerate(pool):
            cache.update(keys, values, index)
        outcome = generate(model, tokens[:, -1:], cache, started)
        print(f"Loaded the cache of {tokens.shape[1] - 1} tokens: {client.stats()}")
    return outcome


def in_new_process(step: Callable[[str], T], url: str) -> T:
    """Runs a step in a process that shares nothing with the other."""
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as process:
        return process.submit(step, url).result()


def main(url: str) -> None:
    """Compares a plain run with one from the cache."""
    plain, plain_time = in_new_process(run_and_store, url)
    cached, cached_time = in_new_process(load_and_continue, url)
    print(f"Plain run:  {plain_time * 1000:6.0f} ms to the first token")
    print(f"From cache: {cached_time * 1000:6.0f} ms to the first token")
    if cached != plain:
        sys.exit(f"The tokens differ: {plain} and {cached}")
    print(f"The tokens are the same: {AutoTokenizer.from_pretrained(MODEL).decode(cached)!r}")


if __name__ == "__main__":
    if len(sys.argv) != 2:
        sys.exit(__doc__)
    main(sys.argv[1])
