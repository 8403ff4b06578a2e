"""What pd.read_csv and pd.read_excel make of files as people save them."""

import io

import pandas as pd
import pytest

from qinikit import QiniError
from tests.plain import RAGGED, assert_same, small_data

pytestmark = small_data
COSTED = RAGGED | {"cost": "cost"}


def read(text, encoding="utf-8", **options):
    return pd.read_csv(io.BytesIO(text.encode(encoding)), **options)


def csv(df, **options):
    return df.to_csv(index=False, **options)


def through_excel(df, **options):
    file = io.BytesIO()
    df.to_excel(file, index=False, **options)
    return pd.read_excel(file)


@pytest.mark.parametrize(
    "load",
    [
        lambda df: read(csv(df), "utf-8-sig"),
        lambda df: read(csv(df), dtype=str),
        lambda df: read(csv(df), dtype_backend="pyarrow"),
        lambda df: read(csv(df, sep=";", decimal=","), sep=";", decimal=","),
        lambda df: read(csv(df) + " , , , , \n"),
        through_excel,
        lambda df: read(csv(df.rename(columns=str.upper))),
        lambda df: read(csv(df).replace(",", ", ")),
    ],
)
def test_a_file_that_pandas_read_well_gives_the_clean_curve(ragged, load):
    assert_same(load(ragged).qini(**COSTED), ragged.qini(**COSTED))


def test_empty_rows_are_skipped_and_counted(ragged):
    curve = read(csv(ragged) + ",,,,\n,,,,\n").qini(**COSTED)
    assert_same(curve, ragged.qini(**COSTED))
    assert "2 empty rows" in curve.summary()


@pytest.mark.parametrize(
    ("load", "fix"),
    [
        (lambda df: read(csv(df, sep=";")), 'sep=";"'),
        (lambda df: read(csv(df, sep=";", decimal=",")), 'sep=";"'),
        (lambda df: read(csv(df, sep="\t")), r'sep="\t"'),
        (lambda df: read(csv(df, sep=";", decimal=","), sep=";"), 'decimal=","'),
        (lambda df: read("Our experiment,,,,\n" + csv(df)), "skiprows"),
        (lambda df: read("Our experiment\n" + csv(df)), "skiprows"),
        (lambda df: through_excel(df, startrow=2), "skiprows"),
        (lambda df: read(csv(df) + csv(df)), "repeated header"),
        (
            lambda df: pd.read_csv(io.BytesIO(csv(df).encode("utf-16")), encoding="latin-1"),
            "utf-16",
        ),
    ],
)
def test_a_file_that_pandas_misread_is_refused_with_the_fix(ragged, load, fix):
    with pytest.raises(QiniError) as raised:
        load(ragged).qini(**COSTED)
    assert fix in str(raised.value)
