from pathlib import Path

import numpy as np
import pytest

from torchlr.problems.epidemic.tables import read_table

FORMS = {
    "spaces": "0.5 2  3e-1\n4 5.25 6\n7 8 9",
    "blank lines": "\r\n0.5\t2\t0.3\r\n\r\n4\t5.25\t6\r\n7\t8\t9\r\n\t\t\r\n",
    "labels": "Contacts, 2020\nage,0-19,20-39,40+\n0-19,0.5,2,0.3\n20-39,4,5.25,6\n40+,7,8,9",
    "decimal commas": "Âge;a;b;c\nun an;0,5;2;0,3\ndeux;4;5,25;6\ntrois;7;8;9;",
    "numbered": ",0,1,2\n0,0.5,2,0.3\n1,4,5.25,6\n2,7,8,9",
    "quoted": '"0.5","2","0.3"\n"4","5.25","6"\n"7","8","9"',
}


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16", "utf-16-le", "cp1252"])
@pytest.mark.parametrize("form", FORMS)
def test_tables_are_read_as_people_save_them(form, encoding, tmp_path):
    (tmp_path / "CONTACT_Home.TXT").write_bytes(FORMS[form].encode(encoding))
    assert read_table(tmp_path, "Contact_home", 3, 3).tolist() == [
        [0.5, 2, 0.3],
        [4, 5.25, 6],
        [7, 8, 9],
    ]


@pytest.mark.parametrize(
    "text", ["15\n2.5e1\n30", "15 25 30", "size\n15,0\n25,0\n30,0", "a;15\nb;25\nc;30"]
)
def test_a_column_may_be_a_row(text, tmp_path):
    (tmp_path / "pop.csv").write_text(text)
    assert read_table(tmp_path, "pop", 3, 1).tolist() == [15, 25, 30]


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("5 2\n\n3 -4", r"t\.txt, line 3: -4 is negative"),
        ("5 2\n3 4 6", r"t\.txt, line 2: 3 numbers, where 2"),
        ("5 2\n3 4\n7 6", r"t\.txt, line 3: 3 rows"),
        ("5 2\n3 x", r"t\.txt, line 2: 0 numbers after 'x'"),
        ("", r"t\.txt, line 1: 0 rows"),
        (None, r"has no file t\.txt"),
    ],
)
def test_a_bad_table_is_named_with_its_line(text, message, tmp_path):
    if text is not None:
        (tmp_path / "t.txt").write_text(text)
    with pytest.raises((ValueError, FileNotFoundError), match=message):
        read_table(Path(tmp_path), "t", 2, 2)


SIZES = [13241287, 14833658, 14678606, 10454893, 2768734]
BANDS = ["0-19", "20-39", "40-59", "60-79", "80+"]


def lines(form, head="", foot=""):
    rows = (
        form.format(k=k, row=k + 1, age=20 * k, band=band, n=n, german=f"{n:,}".replace(",", "."))
        for k, (band, n) in enumerate(zip(BANDS, SIZES, strict=True))
    )
    return "\n".join([head, *rows, foot])


POPULATIONS = {
    "ages": lines("{age},{n}"),
    "pandas series": lines("{k},{n}", ",0"),
    "pandas without index": lines("{n}", "0"),
    "pandas frame": lines("{k},{band},{n}.0", ",age,population"),
    "R write.csv": lines('"{row}",{n}', '"","x"'),
    "R write.csv2": lines('"{row}";"{band}";{n}', '"";"age";"population"'),
    "R write.table": lines('"{row}" "{band}" {n} "from the census"', '"age" "size" "note"'),
    "notes": lines('{band},{n},"census, in 2020"', "age,2020,note", "Source: ONS,2020"),
    "thousands": lines('{band},"{n:,}"', "Population 2020\nage,size", f'Total,"{sum(SIZES):,}"'),
    "thousands alone": lines("{n:,}"),
    "German thousands": lines("{band};{german}", "sep=;"),
    "words in labels": lines("ages {band} years   {n}"),
    "a row": ",".join(["", *"01234"]) + "\n" + ",".join(map(str, [0, *SIZES])),
}


@pytest.mark.parametrize("form", POPULATIONS)
def test_a_population_is_read_as_programs_save_it(form, tmp_path):
    (tmp_path / "pop.csv").write_text(POPULATIONS[form])
    assert read_table(tmp_path, "pop", 5, 1).tolist() == SIZES


def test_one_comma_in_a_count_marks_its_thousands(tmp_path):
    (tmp_path / "pop.csv").write_text('"132,412"\n"148,336"\n"146,786"\n"104,548"\n"27,687"')
    assert read_table(tmp_path, "pop", 5, 1).tolist() == [n // 100 for n in SIZES]


@pytest.mark.parametrize(
    ("text", "message"),
    [
        (lines("{band},{n}", foot="Total,55977178").replace("287", "287 (est.)"), "line 2: 0 num"),
        (lines("{n}", foot="55977178").replace("287", "287*"), "line 7 seems to be a total"),
        (lines("{band},{n}", foot="Total,5"), "line 7: the total is not the sum"),
        (lines("{band},{n},2020"), "line 2: 2 numbers"),
        (lines("{band},{n},census,2020"), "line 2: 2 numbers"),
        (lines("{band};{age},412").replace(";0,", ";5,"), "ambiguous.* 5412 or 5.412"),
        ("\n".join(lines("{band},{n}").split()[::-1]), "line 2: the age bands must go from"),
        ("0.2\n0.3\n0.2\n0.2\n0.1", "line 1: 0.1 is less than one person"),
    ],
)
def test_a_population_that_could_be_misread_is_refused(text, message, tmp_path):
    (tmp_path / "pop.csv").write_text(text)
    with pytest.raises(ValueError, match=message):
        read_table(tmp_path, "pop", 5, 1)


@pytest.mark.parametrize(
    ("head", "form"),
    [
        (",0,1,2,3,4", "{k},{cells}"),
        ('"","V1","V2","V3","V4","V5"', '"{row}",{cells}'),
        ("age,0,20,40,60,80,note", "{age},{cells},a survey of 2008"),
    ],
)
def test_contacts_are_read_with_numbered_rows_and_notes(head, form, tmp_path):
    contacts = np.random.default_rng(0).random((5, 5))
    rows = [
        form.format(k=k, row=k + 1, age=20 * k, cells=",".join(map(str, row)))
        for k, row in enumerate(contacts)
    ]
    (tmp_path / "c.csv").write_text("\n".join([head, *rows]))
    assert (read_table(tmp_path, "c", 5, 5) == contacts).all()
    (tmp_path / "c.csv").write_text("\n".join([head, *rows[1:]]))
    with pytest.raises(ValueError, match="4 rows of numbers"):
        read_table(tmp_path, "c", 5, 5)
