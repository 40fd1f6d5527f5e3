"""A card's speeds, from its attributes."""

from dataclasses import astuple

import pytest

from sketchls._backends.cuda import CudaBackend
from sketchls._backends.cuda.card import Card

# GB/s, then TFlop/s in float32, float64 and float64 products, as NVIDIA's data sheets round them.
DATA_SHEETS = {
    "T4": ("320", "8.1", "0.25", "0.25"),
    "L4": ("300", "30", "0.47", "0.47"),
    "RTX 4090": ("1008", "83", "1.3", "1.3"),
    "A100": ("2039", "19.5", "9.7", "19.5"),
    "H100": ("3352", "67", "33.5", "67"),
}


@pytest.mark.parametrize("name", DATA_SHEETS)
def test_the_rates_are_the_data_sheets(benchmarks, name):
    rates = astuple(benchmarks("cards").CARDS[name])[1:5]
    for rate, unit, printed in zip(rates, (1e9, 1e12, 1e12, 1e12), DATA_SHEETS[name], strict=True):
        assert f"{rate / unit:.{len(printed.partition('.')[2])}f}" == printed


@pytest.mark.parametrize("name", DATA_SHEETS)
def test_a_missing_attribute_is_replaced_by_a_plausible_one(benchmarks, name):
    attributes = benchmarks("cards").ATTRIBUTES[name]
    known = Card.of(attributes, name)
    for missing in attributes:
        card = Card.of({key: value for key, value in attributes.items() if key != missing}, name)
        for guess, rate in zip(astuple(card)[1:5], astuple(known)[1:5], strict=True):
            assert rate / 4 <= guess <= 2 * rate
    assert Card.of(attributes | {"SingleToDoublePrecisionPerfRatio": 0}, name) == known


def test_a_device_has_a_card(backend):
    card = backend.card
    assert card.name
    assert card.bandwidth > 0
    assert 0 < card.double <= card.double_products <= card.single
    assert CudaBackend(backend.device).card is card


def test_each_device_has_its_own(stand_in):
    assert [CudaBackend(stand_in.cuda.Device(i)).card.name for i in (0, 1)] == ["stand-in 0", "stand-in 1"]


def test_the_card_knows_the_compute_capability(stand_in, monkeypatch):
    """CuPy does not list it among the attributes."""
    from sketchls._backends.cuda.device import describe

    monkeypatch.setattr(stand_in.cuda.Device, "compute_capability", "90")
    card = describe.__wrapped__(stand_in, 0)[1]
    assert card.single == card.double_products == 2 * card.double


SLOW_DOUBLE = ["T4", "L4", "RTX 4090"]
SINGLE_GRAM = "float32 Gram matrix"


def predicted(benchmarks, name, cond, dtype="float64", n=300):
    model = benchmarks("predict")
    return model.predict(model.CARDS[name], 10**6, n, cond, dtype, replays=0)


@pytest.mark.parametrize("dtype", ["float32", "float64"])
@pytest.mark.parametrize("name", DATA_SHEETS)
def test_the_gram_matrix_is_formed_in_the_precision_that_the_card_is_good_at(benchmarks, name, dtype):
    assert predicted(benchmarks, name, 10, dtype).route == [SINGLE_GRAM if name in SLOW_DOUBLE else "Gram matrix"]


@pytest.mark.parametrize("name", DATA_SHEETS)
@pytest.mark.parametrize("n", [100, 300])
def test_what_no_gram_matrix_can_do_does_not_try_one(benchmarks, name, n):
    routes = [["sketch", "QR"]] if name in SLOW_DOUBLE else [["sketch", "QR"], ["running factor"]]
    assert predicted(benchmarks, name, 1e10, n=n).route in routes


@pytest.mark.parametrize("name", ["T4", "A100"])
def test_no_square_matrix_of_many_columns_is_copied(benchmarks, name):
    n = 600
    counts = predicted(benchmarks, name, 10, n=n).counts
    assert counts["bytes to the host"] + counts["bytes to the device"] < n * n  # an eighth of one
    assert counts["waits"] <= 16 + 8  # those of the solve, and those of the preview
