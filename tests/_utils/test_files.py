import codecs

import pytest

import pass_sm as ps


@pytest.fixture(scope="module")
def study():
    return ps.study({"η = 2": ps.SM(1, 2, 2)}, ps.Rayleigh(), -5)


def test_csv_has_byte_order_mark_only_if_not_ascii(study, tmp_path):
    study.save(tmp_path / "greek.csv")
    content = (tmp_path / "greek.csv").read_bytes()
    assert content.startswith(codecs.BOM_UTF8)
    assert "η = 2".encode() in content
    ps.simulate(ps.SM(1, 2, 2), ps.Rayleigh(), -5).save(tmp_path / "ascii.csv")
    assert (tmp_path / "ascii.csv").read_bytes().startswith(b"name,")


@pytest.mark.parametrize(("name", "reader"), [("c.csv", "read_csv"), ("c.mat", "loadmat")])
def test_load_rejects_export_and_names_its_reader(name, reader, tmp_path):
    ps.simulate(ps.SM(1, 2, 2), ps.Rayleigh(), -5).save(tmp_path / name)
    with pytest.raises(ValueError, match=reader) as error:
        ps.load(tmp_path / name)
    assert "cut short" not in str(error.value)
