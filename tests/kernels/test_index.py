import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from nslpa_spark.kernels.index import Index, factorize
from nslpa_spark.kernels.partition import arc_codes, sorting_order

near = st.lists(st.integers(-20, 20))
keys = st.one_of(
    near, near.map(lambda few: [2**63 - 21 + key for key in few]), st.lists(st.integers(-(2**63), 2**63 - 1))
)


def assert_like_a_dict(present, asked):
    places = {key: place for place, key in enumerate(dict.fromkeys(present))}
    distinct, codes = factorize(np.array(present, np.int64))
    assert (distinct.tolist(), codes.tolist()) == (list(places), [places[key] for key in present])
    found = Index(distinct).places(np.array(asked + present, np.int64))
    assert found.tolist() == [places.get(key, -1) for key in asked + present]


@given(keys, keys)
def test_keys_are_numbered_and_found_as_by_a_dict(present, asked):
    assert_like_a_dict(present, asked)


@pytest.mark.parametrize("stride", [1, 2**32, 7_919_000_003])
def test_a_table_that_grows_keeps_every_key(stride):
    draws = np.random.default_rng(0).integers(-100_000, 100_000, (2, 150_000)) * stride
    assert_like_a_dict(*draws.tolist())


@pytest.mark.parametrize(("rows", "neighbours"), [(1, 1), (50, 50), (2**27, 2**27), (2**27, 2**28), (2**31, 2**31)])
@pytest.mark.parametrize("count", [0, 1000])
def test_arcs_are_sorted_whether_or_not_their_codes_have_room_for_their_places(rows, neighbours, count):
    """1,000 places take 10 bits, so the third case fills all 64."""
    random = np.random.default_rng(0)
    arcs = arc_codes(random.integers(rows, size=count), random.integers(neighbours, size=count))
    order = sorting_order(arcs)
    assert sorted(order.tolist()) == list(range(count))
    assert arcs[order].tolist() == sorted(arcs.tolist())
