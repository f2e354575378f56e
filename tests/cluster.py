"""A real Dask cluster on loopback, with two worker processes."""

import pytest


def local_cluster(**options):
    distributed = pytest.importorskip("distributed")
    addresses = {"host": "127.0.0.1", "dashboard_address": "127.0.0.1:0"}
    return distributed.LocalCluster(processes=True, n_workers=2, threads_per_worker=1, **addresses, **options)
