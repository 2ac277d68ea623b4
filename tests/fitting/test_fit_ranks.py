"""Two gloo processes against one. They start once, run every case, and save what happened."""

import datetime
import sys

import pytest
import torch
import torch.distributed as dist
from support.fits import T, decay, measurements, parameter
from support.ranks import run_on_two_ranks
from torch.testing import assert_close

from torch_sps import GaussNewton, prox

Y = measurements()
CASES = {
    "unequal": ({}, 7),
    "empty": ({}, 0),
    "products": ({"solver": "cg"}, 7),
    "penalized": ({"regularizers": [{"prox": prox.L1(0.1)}]}, 7),
}


def fitted(case, rows=slice(None), offset=0, **options):
    p = parameter([1 + offset, 1, 0])
    optimizer = GaussNewton([p], **CASES[case][0], **options)
    for _ in range(2):
        optimizer.step(lambda: decay(p, T[rows]) - Y[rows])
    return p.detach(), None if case == "penalized" else optimizer.covariance()


def failure(rank, guilty):
    p, calls = parameter([1, 1, 0]), []

    def closure():
        calls.append(1)
        if rank == guilty and len(calls) > 1:
            raise KeyError("no such batch")
        return decay(p) - Y

    try:
        GaussNewton([p], process_group=dist.group.WORLD).step(closure)
    except Exception as error:
        return type(error).__name__, p.tolist()


@pytest.fixture(scope="module")
def ranks(tmp_path_factory):
    return run_on_two_ranks(__file__, tmp_path_factory.mktemp("ranks"))


def test_split_data_give_the_run_of_one_process(ranks):
    for case in CASES:
        assert_close(ranks[0][case], ranks[1][case], rtol=0, atol=0)
        assert_close(ranks[0][case], fitted(case), rtol=1e-6, atol=0)
    for guilty in (0, 1):  # an error on either rank reaches both, and changes nothing
        assert ranks[guilty][guilty] == ("KeyError", [1, 1, 0])
        assert ranks[1 - guilty][guilty] == ("RuntimeError", [1, 1, 0])


if __name__ == "__main__":
    rank, folder = int(sys.argv[1]), sys.argv[2]
    patience = datetime.timedelta(seconds=500)
    dist.init_process_group("gloo", f"file://{folder}/store", patience, 2, rank)
    results = {guilty: failure(rank, guilty) for guilty in (0, 1)}
    for case, (_, first) in CASES.items():
        rows = slice(first, None) if rank else slice(first)
        results[case] = fitted(case, rows, offset=rank, process_group=dist.group.WORLD)
    torch.save(results, f"{folder}/{rank}.pt")
    dist.destroy_process_group()
