import pytest
from astropy.coordinates import SkyCoord

from edges_archive.analysis.astrometry._sources import source_position_deg


@pytest.mark.parametrize(
    ("name", "l_deg", "b_deg"),
    [
        ("Cas A", 111.73, -2.13),
        ("centaurus_a", 309.52, 19.42),
        ("3C405", 76.19, 5.76),
        ("Fornax A", 240.16, -56.69),
        ("Pic A", 251.60, -34.63),
        ("Crab", 184.56, -5.78),
        ("M87", 283.78, 74.49),
        ("Vela", 263.55, -2.79),
        ("Galactic Center", 359.94, -0.05),
        ("LMC", 280.47, -32.89),
    ],
)
def test_a_source_lies_at_its_galactic_coordinates(name, l_deg, b_deg):
    found = SkyCoord(*source_position_deg(name), unit="deg")
    assert found.separation(SkyCoord(l_deg, b_deg, unit="deg", frame="galactic")).deg < 0.02


def test_an_unknown_name_is_refused_with_the_choices():
    with pytest.raises(ValueError, match=r"did you mean 'Cen A'.*Cas A"):
        source_position_deg("Centarus A")
    with pytest.raises(ValueError, match="use the step sun"):
        source_position_deg("Sun")
