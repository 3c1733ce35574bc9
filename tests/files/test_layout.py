import json
import zipfile

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import jax_utmost as ju
from jax_utmost.files.layouts.export import write_layout
from tests.oracles import ANCHORS, DATA

EXPECTED = json.loads((DATA / "layouts" / "expected.json").read_text())
TWO = [[1.5, 2, 3], [4, -5.25, 6]]


def read(folder, name, content, **options):
    (folder / name).write_bytes(content.encode() if isinstance(content, str) else content)
    return ju.read_layout(folder / name, **options)


@pytest.mark.parametrize(
    "name", sorted({path.name for path in (DATA / "layouts").iterdir()} - {"expected.json"})
)
def test_the_stored_layouts(name):
    layout = ju.read_layout(DATA / "layouts" / name)
    target = EXPECTED[
        {"projected.csv": "target_projected", "survey_latlon.csv": "target_latlon"}.get(
            name, "target"
        )
    ]
    accuracy = ju.evaluate(ju.TOA(sigma=0.1), layout.sensors, layout.local(target))
    np.testing.assert_allclose(accuracy.sigma[0], EXPECTED["sigma"], rtol=2e-6)


@settings(max_examples=200)
@given(
    encoding=st.sampled_from(
        ["utf-8", "utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "cp1252", "utf-32"]
    ),
    marks=st.sampled_from(
        [
            (",", "."),
            (", ", "."),
            (";", ","),
            (";", "."),
            ("\t", ","),
            ("\t", "."),
            ("|", "."),
            ("  ", "."),
            (" ", ","),
        ]
    ),
    spelling=st.sampled_from(
        [
            ("{}", 1),
            ("pos_{}", 1),
            ("{} [m]", 1),
            ("{} (cm)", 100),
            ("{}_mm", 1000),
            ("Position.{}", 1),
        ]
    ),
    order=st.permutations(range(4)),
    title=st.sampled_from(["", "Halle Süd\n\n", "# survey 2\n"]),
    ending=st.sampled_from(["\n", "\r\n", "\r", "\n\n"]),
)
def test_tables_as_people_save_them(
    tmp_path_factory, encoding, marks, spelling, order, title, ending
):
    rows = [["Name", *(spelling[0].format(axis) for axis in "XYZ")]]
    rows += [
        [f"Säule{i}", *(f"{x * spelling[1]:g}".replace(".", marks[1]) for x in row)]
        for i, row in enumerate(ANCHORS)
    ]
    text = title + ending.join(marks[0].join(row[i] for i in order) for row in rows)
    layout = read(tmp_path_factory.mktemp("t"), "a.csv", text.encode(encoding))
    np.testing.assert_allclose(layout.sensors, ANCHORS)
    assert layout.names[4] == "Säule4"


@pytest.mark.parametrize(
    ("name", "content"),
    [
        ("a.csv", "1.5,2,3\n4,-5.25,6"),
        ("a.txt", "1,5 2 3,0\n4,0 -5,25 6"),
        ("a.txt", "Anchors of hall 2\n1.5 2 3\n4 -5.25 6"),
        ("a.txt", "x\ty\tz\n1.5\t\t2\t3\n4\t-5.25\t\t6"),
        ("a.csv", 'x,y,z\n"1,5",2,3\n4,"−5,25",6'),
        (
            "a.csv",
            "sep=;\nid;x;y;z\n;mm;mm;mm\n1;1.500,0;2.000,0;3.000,0\n2;4.000,0;-5.250,0;6.000,0",
        ),
        ("a.csv", "x,y,z\n150 cm,2 m,3\n4,-5.25,6000mm"),
        ("a.csv", "id,A,B\nx,1.5,4\ny,2,-5.25\nz,3,6"),
        ("a.csv", "north,east,depth\n2,1.5,-3\n-5.25,4,-6"),
        ("a.csv", "name,x,y,z\n#1,1.5,2,3\n# old,9,9,9\n#2,4,-5.25,6"),
        ("a.csv", "17,1.5,2,3\n4,4,-5.25,6"),
        ("a.json", '{"x": [1.5, 4], "y": [2, -5.25], "z": [3, 6]}'),
        (
            "a.json",
            '{"tags": [[0,0,0],[1,1,1]], '
            '"anchors": [{"pos": [1.5,2,3]}, {"pos": {"x":4,"y":-5.25,"z":6}}]}',
        ),
        ("a.json", '{"north": [1.5, 2, 3], "south": [4, -5.25, 6]}'),
        ("a.yaml", "units: cm\nmics:\n  left: [150, 200, 300]\n  right: [400, -525, 600]"),
        ("a.yaml", "a1_x: 1.5\na1_y: 2\na1_z: 3\na2_x: 4\na2_y: -5.25\na2_z: 6"),
        ("a.yaml", "anchor0: [1.5, 2, 3]\nanchor1: [4, -5.25, 6]\nstart: [0, 0, 0]"),
        ("a.toml", "[[anchor]]\nx=1.5\ny=2\nz=3\n[[anchor]]\nx=4\ny=-5.25\nz=6"),
        ("a.xml", "<a><p><x>1.5</x><y>2</y><z>3</z></p><p><x>4</x><y>-5.25</y><z>6</z></p></a>"),
    ],
)
def test_other_forms(tmp_path, name, content):
    np.testing.assert_allclose(read(tmp_path, name, content).sensors, TWO)


@pytest.mark.parametrize(
    ("name", "content", "option", "setting"),
    [
        ("a.csv", "1.5,2,3,7\n4,-5.25,6,7", "columns", "1,2,3"),
        ("a.csv", "a,b,c\n1.5,2,3\n4,-5.25,6", "columns", "a,b,c"),
        ("a.csv", "x,y,z,height\n1.5,2,9,3\n4,-5.25,9,6", "columns", "x,y,height"),
        ("a.csv", "All in mm\nx,y,z\n1500,2000,3000\n4000,-5250,6000", "unit", "mm"),
        ("a.csv", "x [mm],y,z\n1500,2000,3000\n4000,-5250,6000", "unit", "mm"),
        (
            "a.csv",
            'x_mm,y_mm,z_mm\n"1,500","2,000","3,000"\n"4,000","-5,250","6,000"',
            "decimal",
            ".",
        ),
        ("a.yaml", "old: [[0, 0, 0], [1, 1, 1]]\nnew: [[1.5, 2, 3], [4, -5.25, 6]]", "key", "new"),
    ],
)
def test_an_ambiguous_file_names_the_option_that_settles_it(
    tmp_path, name, content, option, setting
):
    with pytest.raises(ValueError, match=f"--{option}"):
        read(tmp_path, name, content)
    np.testing.assert_allclose(read(tmp_path, name, content, **{option: setting}).sensors, TWO)


LAUGHS = "a0: &a0 [1, 1]\n" + "".join(
    f"a{i + 1}: &a{i + 1} [{', '.join([f'*a{i}'] * 9)}]\n" for i in range(12)
)
REFUSED = [
    ("a.csv", "", "empty"),
    ("a.csv", "x,y,z\n", "no positions"),
    ("a.csv", "x,y,z\n1,2,3\n4,,6", "line 3 has nothing for y"),
    ("a.csv", "x,y,z\n1,2,3\n4,nan,6", "line 3 has 'nan'"),
    ("a.csv", "x,y,z\n1,5,2,3\n4,5,6", "decimal commas"),
    ("a.csv", "x;y;z\n1,5;2.5;3", "mix decimal marks"),
    ("a.csv", "1,0.5,2\n2,4,5\n3,1,1", "ambiguous"),
    ("a.csv", "x [furlong],y [furlong]\n1,2", "furlong"),
    ("a.csv", "lat,lon\n120,40\n121,40", "latitude"),
    ("a.csv", b"\x89PNG\r\n\x1a\n\0\0\0\rIHDR" + bytes(range(256)), "not a text file"),
    ("a.xlsx", "x,y\n1,2", "not a valid workbook"),
    ("a.json", "[[1,2,3],[1,2],[3,4,5]]", "other coordinates"),
    ("a.json", '[[1,2,3],[1,"x",3],[3,4,5]]', "entry 2 is not a position"),
    ("a.json", "[" * 100_000, "nested too deeply"),
    ("a.yaml", "- " * 5000 + "1", "nested too deeply"),
    ("a.yaml", "#" * 1_100_000, "too large"),
    ("a.yaml", LAUGHS, "too large"),
    ("a.xml", '<!DOCTYPE a [<!ENTITY e "1">]><a x="&e;"/>', "not a valid XML"),
    ("a.xml", "<a>" * 5000 + "</a>" * 5000, "nested too deeply"),
]


@pytest.mark.parametrize(("name", "content", "cause"), REFUSED, ids=range(len(REFUSED)))
def test_a_bad_file_is_refused_with_its_name_and_the_cause(tmp_path, name, content, cause):
    with pytest.raises(ValueError, match=f"{name}: .*{cause}"):
        read(tmp_path, name, content)


def test_nothing_in_a_file_is_executed(tmp_path):
    with pytest.raises(ValueError, match="a.yaml"):
        read(tmp_path, "a.yaml", f"!!python/object/apply:os.mkdir ['{tmp_path}/ran']")
    np.save(tmp_path / "a.npy", np.array([{}]), allow_pickle=True)
    with pytest.raises(ValueError, match="not a valid NumPy"):
        ju.read_layout(tmp_path / "a.npy")
    assert not (tmp_path / "ran").exists()


def test_a_workbook_is_judged_by_its_unpacked_size(tmp_path):
    with zipfile.ZipFile(tmp_path / "a.xlsx", "w", zipfile.ZIP_DEFLATED) as archive:
        archive.writestr("sheet.xml", bytes(30_000_000))
    with pytest.raises(ValueError, match="too large"):
        ju.read_layout(tmp_path / "a.xlsx")


def test_a_row_without_a_position_is_reported(tmp_path):
    assert "line 3 has no position" in repr(
        read(tmp_path, "a.csv", "name,x,y\na,1,2\nspare,,\nb,3,4")
    )


def test_a_written_layout_reads_back_exactly_and_holds_no_formula(tmp_path):
    sensors = np.array([[1.234, 1e-9, -2 / 3], [5412700.125, 0, 7.82], [1, 2, 3]])
    write_layout(tmp_path / "a.csv", sensors, ["=1+1", "# two", 'a "b", c'])
    np.testing.assert_array_equal(ju.read_layout(tmp_path / "a.csv").sensors, sensors)
    assert "\n'=1+1," in (tmp_path / "a.csv").read_text()


def test_a_row_of_units_a_total_and_a_stray_byte(tmp_path):
    text = "name,x,y,z\n-,cm,cm,cm\nSüdtür,150,200,300\nCaf? Öl,400,-525,600\nTotal,550,-325,900\n"
    layout = read(tmp_path, "a.csv", text.encode().replace(b"?", b"\xe9"))
    np.testing.assert_allclose(layout.sensors, TWO)
    assert layout.names == ("Südtür", "Café Öl")
    assert "line 5 is a total" in layout.notes[1]
    with pytest.raises(ValueError, match="line 2 has '-' for x"):
        read(tmp_path, "b.csv", "name,x,y\ndoor,-,-\nlamp,1,2\n")
