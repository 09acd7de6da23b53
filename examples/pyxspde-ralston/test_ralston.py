from pyxspde.testing import check_method


def test_declarations_hold():
    report = check_method("Ralston")
    assert report.compiles
