"""Text that is not UTF-8 is read as Windows-1252 only if it can be nothing else."""

import json

import pytest

from bbext_client.bulk.code_pages import doubt_about
from tests.client.test_rows import records, refusal

FOREIGN = {
    "cp1250": "Dvořák Němec Kováč Černý Wałęsa Michał Łukasz Ł. Ştefan Ionică Győr Đurić stĺp",
    "cp1254": "Y\u0131lmaz Şahin Doğan İzmir",
    "cp1257": "Jānis Bērziņš Rīga Petraitienė Šiauliai Kėdainių Kaķis",
    "iso8859-2": "Škoda Miloš Dąbrowski",
    "iso8859-15": "cœur 5€",
    "cp852": "Dvořák Łódź",
    "cp850": "Müller José Jäger Köln café",
    "mac-roman": "José Jörg Muñoz García",
    "cp1251": "Иван Ян Ж Київ №5",
    "koi8-r": "Иван Ян",
    "cp1253": "Νίκος Ζωή Ω",
    "cp1255": "דוד דן",
    "cp1256": "علي نور",
    "cp874": "สมชาย",
    "cp932": "田中 林 ｱｲ A型",
    "euc-jp": "田中 林",
    "gbk": "张伟 李 T恤",
    "big5": "陳 台北",
    "cp949": "김 서울",
    "iso2022_jp": "田中",
}


def table(*names):
    return "id;owner\n0;Ann\n" + "".join(f"{i};{name}\n" for i, name in enumerate(names, 1))


@pytest.mark.parametrize("page", FOREIGN)
def test_one_word_of_another_code_page_stops_the_load_until_it_is_named(page):
    for name in FOREIGN[page].split():
        data = table(name).encode(page)
        assert all(part in refusal(data) for part in ("line 3: ", "--encoding")), name
        assert json.loads(records(data, page)[1][1])["owner"] == name


def test_western_text_needs_no_option():
    names = (
        "José Müller Zoë García Muñoz Søren Håkan François João Genève Hélène Château Straße "
        "O\u2019Brien Niccolò Anaïs Sánchez Øystein Crème Città l\u2019été £5 20°C m² “hi” Nike®"
    )
    names = names.split()
    for some in (*([name] for name in names), names):
        found = records(table(*some).encode("cp1252"))
        assert [json.loads(value)["owner"] for _, value in found[1:]] == some


def test_a_doubt_shows_both_readings():
    assert "'Dvoøák' in cp1252, or 'Dvořák' in cp1250" in refusal(table("Dvořák").encode("cp1250"))


def test_words_that_two_code_pages_share_do_not_outvote_one_that_differs():
    names = [f"Müller{i}" for i in range(40)]
    assert "line 43: " in refusal(table(*names, "Dvořák").encode("cp1250"))


def test_a_late_word_is_judged_wherever_the_chunks_end(monkeypatch):
    monkeypatch.setattr("bbext_client.bulk.code_pages._MOST_WORDS", 2)
    data = "José Müller André Jörg Dvořák".encode("cp1250")
    for cut in range(len(data)):
        assert doubt_about([data[:cut], data[cut:]]).word.decode("cp1250") == "Dvořák"
