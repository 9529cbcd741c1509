"""One label, typed in several ways."""

import pandas as pd
import pytest

from tests.tables.samples import PANEL, SAVERS, assert_is_panel, long_frame, long_text, read

SAVE = {
    "text": lambda frame: frame.to_csv(index=False),
    "workbook": lambda frame: SAVERS["workbook"]([list(frame), *frame.to_numpy().tolist()]),
    "frame": lambda frame: frame,
    "arrow": lambda frame: frame.convert_dtypes(dtype_backend="pyarrow"),
    "categories": lambda frame: frame.astype("category"),
}


@pytest.mark.parametrize("way", SAVE)
@pytest.mark.parametrize(
    ("column", "typo"),
    [
        *(("province", typo) for typo in ["FORLÌ", "For lì", "Ｆｏｒｌì", "Forlì¹"]),
        ("sex", "f"),
        ("age", "5 -\u00a014"),
    ],
)
def test_spellings_of_one_label_are_joined(column, typo, way):
    frame = long_frame()
    usual, frame.loc[0, column] = frame.loc[0, column], typo
    with pytest.warns(UserWarning, match=f"{column}.*typed in two ways.*read as '{usual}'"):
        assert_is_panel(read(SAVE[way](frame)))


def test_several_labels_of_one_record_are_joined():
    text = long_text().replace("Forlì,2001,F", "FORLÌ,2001,f", 1).replace("Forlì", "forlì", 1)
    with pytest.warns(UserWarning, match="typed in two ways"):
        assert_is_panel(read(text))


@pytest.mark.parametrize("wanted", ["Forlì", ["Forlì", "FORLÌ"], lambda name: name == "Forlì"])
@pytest.mark.parametrize("unit", ["province", None])
def test_where_keeps_every_spelling(wanted, unit):
    with pytest.warns(UserWarning, match="typed in two ways"):
        y = read(long_text().replace("Forlì", "FORLÌ", 1), unit=unit, where={"province": wanted})
    assert_is_panel(y.assign_coords(unit=["Forlì"]), PANEL.sel(unit=["Forlì"]))


@pytest.mark.parametrize(
    ("text", "options"),
    [
        ("province,2001,2002,2003\nNorth,1,2,\nNORTH,,..,3\n", {"row": None}),
        ("province,2001,2002,2003\n,Men,men,Men\nNorth,1,2,3\n", {"header": ["year", "sex"]}),
    ],
)
def test_spellings_in_a_wide_table_are_joined(text, options):
    with pytest.warns(UserWarning, match="typed in two ways"):
        assert read(text, col=None, **options).values.tolist() == [[[[1]], [[2]], [[3]]]]


@pytest.mark.parametrize("typo", ["Forli", "Forli'", "For-lì", "Forlì."])
def test_labels_that_differ_in_accents_or_punctuation_are_refused(typo):
    with pytest.raises(ValueError, match=r"'province' has both.*Spell them alike"):
        read(long_text().replace("Forlì", typo, 1))


@pytest.mark.parametrize("units", [["A+", "A-"], ["1.5", "15"], ["1 23", "12 3"], ["m²", "m³"]])
def test_signs_and_digits_keep_labels_apart(units):
    frame = pd.DataFrame({"province": units, "year": [2001, 2002], "rate": [1, 2]})
    assert sorted(read(frame, row=None, col=None).unit.values) == units


@pytest.mark.parametrize("units", [["NORTH", "North"], ["Para", "Pará"]])
def test_labels_that_share_a_place_are_two(units):
    frame = pd.DataFrame({"province": [*units, units[0]], "year": [1, 1, 2], "rate": [1, 2, 3]})
    y = read(frame, row=None, col=None, where={"province": units})
    assert y.sel(unit=units, time=1).values.ravel().tolist() == [1, 2]
    assert read(frame, row=None, col=None, where={"province": units[1]}).item() == 2


def read_covariate(levels):
    return read(long_frame().assign(x=levels), covariates="x").x


@pytest.mark.parametrize(
    ("levels", "usual"),
    [
        (["NORTH EAST"] + ["North East"] * 23, "North East"),
        (["NorthEast"] * 11 + ["North East"] * 13, "North East"),
        (["n"] + ["N"] * 23, "N"),
    ],
)
def test_spellings_of_a_covariates_level_are_joined(levels, usual):
    with pytest.warns(UserWarning, match=f"position 0.*read as '{usual}'"):
        x = read_covariate(levels + ["South"] * 12)
    assert (x.dims, x.values.tolist()) == (("unit",), [usual, usual, "South"])


@pytest.mark.parametrize("levels", [["AA", "Aa", "aa"], ["Pará", "Para", "Acre"]])
def test_levels_that_may_be_two_are_refused(levels):
    column = pd.Series(levels).repeat(12).to_numpy()
    with pytest.raises(ValueError, match=r"may be one level.*Categorical"):
        read_covariate(column)
    assert list(read_covariate(pd.Categorical(column)).values) == levels
