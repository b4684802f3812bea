"""``fill`` gives back the user's own container."""

import numpy as np
import pytest
import scipy.sparse
from support import low_rank

from pymanopt_rankadapt import complete

pandas = pytest.importorskip("pandas")

RNG = np.random.default_rng(0)
TRUTH = np.rint(20 * RNG.normal(low_rank(RNG, 40, 4, 1), 0.1))
GAPS = RNG.random(TRUTH.shape) < 0.2
DATA = np.where(GAPS, np.nan, TRUTH)
MODEL = complete(DATA)
WANTED = np.where(GAPS, MODEL.to_dense(), DATA)
TYPES = {"a": "float32", "b": "Int16", "c": "Float64", "d": "float64"}


def test_arrays():
    single = MODEL.fill(DATA.astype("f4"))
    masked = MODEL.fill(np.ma.array(TRUTH.astype(int), mask=GAPS))
    assert single.dtype == "f4" and masked.dtype == int and not np.ma.is_masked(masked)
    np.testing.assert_allclose(single, WANTED, rtol=1e-6)
    np.testing.assert_array_equal(masked, np.rint(WANTED))
    with pytest.raises(ValueError, match="LowRankImputer"):
        MODEL.fill(DATA[:5])
    with pytest.raises(TypeError, match="predict"):
        MODEL.fill(scipy.sparse.csr_array(TRUTH))


@pytest.mark.parametrize("kind", [np.array, pandas.DataFrame])
def test_rows_that_go_by_number_and_were_reordered(kind):
    with pytest.warns(match="another order"):
        MODEL.fill(kind(DATA[::-1]))


@pytest.mark.parametrize("library", ["pandas", "polars"])
def test_a_wide_frame_keeps_its_types_its_order_and_other_columns(library):
    frame = pandas.DataFrame(DATA, columns=list(TYPES)).astype(TYPES)
    frame = frame.assign(name=["x", None] * 20, other=np.nan)[
        ["name", *"dcba", "other"]
    ]
    if library == "polars":
        frame = pytest.importorskip("polars").from_pandas(frame)
    before, names = str(frame), list(TYPES)
    filled = complete(frame[names]).fill(frame)
    assert list(filled.dtypes) == list(frame.dtypes) and str(frame) == before
    assert filled[["name", "other"]].equals(frame[["name", "other"]])
    wanted = np.where([0, 1, 0, 0], np.rint(WANTED), WANTED)
    np.testing.assert_allclose(filled[names].to_numpy().astype(float), wanted, 1e-6)


def test_some_rows_in_another_order():
    frame = pandas.DataFrame(DATA, [f"r{i}" for i in range(40)])
    np.testing.assert_allclose(complete(frame).fill(frame[::-3]), WANTED[::-3])


@pytest.mark.parametrize("library", ["pandas", "polars"])
def test_a_long_frame(library):
    rows, cols = np.indices(DATA.shape).reshape(2, -1)
    frame = pytest.importorskip(library).DataFrame(
        {"i": rows, "j": cols, "x": DATA.ravel()}
    )
    model = complete(frame, index="i", columns="j", values="x")
    np.testing.assert_allclose(model.fill(frame)["x"], WANTED.ravel())
    if library == "pandas":
        np.testing.assert_allclose(
            model.fill(frame.set_index(["i", "j"])["x"]), WANTED.ravel()
        )
