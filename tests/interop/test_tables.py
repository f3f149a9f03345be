"""Labelled rows, as people save them."""

import numpy as np
import pytest

from torchprop.interop.tables import read_labelled

FEATURES = np.array([[1.5, -2, 30], [0.25, 4, 10], [3, 5, 20]])
LABELS = np.array([1, 0, 1])


def lines(form):
    rows = zip(FEATURES, LABELS, strict=True)
    return "".join(form.format(*row, k=k, n=n, name=["cat", "Dog"][n]) + "\n" for k, (row, n) in enumerate(rows))


@pytest.fixture
def read(tmp_path):
    def from_file(content, **options):
        with (tmp_path / "table").open("wb") as file:
            file.write(content.encode()) if isinstance(content, str) else content(file)
        return read_labelled(tmp_path / "table", **options)

    return from_file


@pytest.mark.parametrize(
    ("content", "options"),
    [
        (lines("{},{},{},{name}"), {}),
        (lines("{} {} {} {n}"), {"label": -1}),
        ("Class\ta\tb\tc\tRemarks\n" + lines("{n}\t{}\t{}\t{}\tchecked"), {}),
        ("Measured in 2024;;;\n\na;b;c;kind\n" + lines("{};{};{};{name}").replace(".", ",") + ";;;\n", {}),
        ("a,b,ID,c,label\n" + lines("{},{},{k},{},{n}"), {}),
        (",0,1,2,target\n" + lines("{k},{},{},{},{n}.0"), {}),
        ("a,b,c,seen,ill,\n" + lines('{},{},{},"seen, twice",{n},'), {"label": "Ill", "ignore": ["seen"]}),
        (lambda file: np.savetxt(file, np.column_stack([FEATURES, LABELS]), header="a b c y"), {}),
        (lambda file: np.save(file, np.column_stack([LABELS, FEATURES])), {"label": 0}),
        (lambda file: np.savez(file, FEATURES.reshape(3, 1, 3), LABELS), {}),
        (lambda file: np.savez_compressed(file, y=np.array(["b", "a", "B"]), X=FEATURES), {}),
    ],
    ids=range(11),
)
def test_forms_of_one_table(read, content, options):
    table = read(content, **options)
    assert (table.features.tolist(), table.labels.tolist()) == (FEATURES.tolist(), LABELS.tolist())


def test_a_class_keeps_its_first_spelling(read):
    assert read(lines("{},{},{},{name}") + "1,2,3,DOG\n").classes == ["cat", "Dog"]


@pytest.mark.parametrize(
    ("content", "message"),
    [
        (lines("{},{},{},{n}"), "not clear which column"),
        ("1,,2,cat\n" + lines("{},{},{},{name}"), "line 1: '' in the column 1"),
        ("NA,NA,2,cat\n" + lines("{},{},{},{name}"), "line 1: 'NA'"),
        ("a,b,c,label\n1,2,3,\n" + lines("{},{},{},{n}"), "line 2 has no label"),
        ("a,b,c,label\n1,2,3\n" + lines("{},{},{},{n}"), "line 2 has 3 cells"),
        ("a;label\n1,200;0\n950;1", "decimals or thousands"),
        ("a,colour,label\n" + lines("{},{name},{n}"), "colour is no number"),
        ("# nothing", "no rows"),
        (lambda file: np.save(file, FEATURES), "task.label=-1"),
        (lambda file: np.savez(file, X=FEATURES, y=LABELS[:2]), "other lengths"),
        (lambda file: np.savez(file, X=FEATURES * np.nan, y=LABELS), "row 0"),
    ],
    ids=range(11),
)
def test_tables_that_are_refused(read, content, message):
    with pytest.raises(ValueError, match=f"table: .*{message}"):
        read(content)


@pytest.mark.parametrize("cell", ["inf", "nan", "1e999", "1_0", "0x10", ""])
def test_what_is_no_finite_decimal_is_refused_in_an_otherwise_plain_table(cell, tmp_path):
    path = tmp_path / "table.csv"
    path.write_text(f"a,b,label\n1,2,x\n3,{cell},y\n5,6,x\n")
    with pytest.raises(ValueError, match=r"line 3.*column b"):
        read_labelled(path)


@pytest.mark.parametrize("space", ["", " "])
def test_a_quoted_delimiter_moves_no_column(space, tmp_path):
    path = tmp_path / "table.csv"
    path.write_text(f'a,note,b,label\n1,{space}"7,8",2," x"\n3,{space}"p,q",4,y\n')
    table = read_labelled(path, ignore=["note"])
    assert table.features.tolist() == [[1, 2], [3, 4]]
    assert table.classes == ["x", "y"]


def test_a_label_that_was_rounded_to_minus_zero_is_zero(tmp_path):
    path = tmp_path / "table.csv"
    np.savetxt(path, [[1, np.round(-0.2)], [2, 0], [3, 1]], header="a label")
    _, labels, classes, _ = read_labelled(path)
    assert labels.tolist() == [0, 0, 1] and classes == ["0", "1"]


IDENTIFIERS = [2**60 + 1, 2**60, 2**60 + 1]


@pytest.mark.parametrize(
    "content",
    [
        "".join(f"{k},{label}\n" for k, label in enumerate(IDENTIFIERS)),
        f"0;{2**60 + 1}\n1;{2**60}\n2;{2**60 + 1},0\n",
        lambda file: np.save(file, np.column_stack([range(3), IDENTIFIERS])),
    ],
    ids=["plain", "two spellings", "array"],
)
def test_long_numbers_stay_different_classes(read, content):
    table = read(content, label=-1)
    assert table.labels.tolist() == [1, 0, 1] and table.classes == [str(2**60), str(2**60 + 1)]


@pytest.mark.parametrize("title", ["", "Pets,weighed,in May,by,Ann\n"])
@pytest.mark.parametrize("units", ["-,cm,cm,kg,-", ",cm,cm,kg,"])
def test_a_row_of_units_is_no_header(read, title, units):
    table = read(f"{title}id,a,b,c,label\n{units}\n" + lines("{k},{},{},{},{n}"))
    assert table.columns == ["a", "b", "c"]
    assert (table.features.tolist(), table.labels.tolist()) == (FEATURES.tolist(), LABELS.tolist())


@pytest.mark.parametrize(("name", "label"), [("label", None), ("kind", "kind")])
def test_years_as_a_unit_do_not_name_the_labels(read, name, label):
    table = read(f"age,height,{name}\ny,cm,-\n5,110,0\n9,135,1\n", label=label)
    assert table.columns == ["age", "height"] and table.labels.tolist() == [0, 1]


@pytest.mark.parametrize("content", ["a,b,label\n0,1,2\n3,4,5\n", "id,a,b,kind\n0,1,2,cat\n1,3,4,dog\n"])
def test_a_first_row_that_counts_up_is_kept_below_a_header(read, content):
    table = read(content)
    assert table.columns == ["a", "b"] and table.labels.tolist() == [0, 1]
