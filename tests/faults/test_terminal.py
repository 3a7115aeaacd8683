"""The last lines of a run, on its faults and wells."""

from io import StringIO

from parporo.output.progress import Progress


def test_round_off_is_not_printed_and_wells_have_units():
    def fault(stress, slip, slipping):
        sizes = {"area": 1e5, "slipping_area": slipping, "open_area": 0}
        return sizes | {"max_coulomb_stress": stress, "max_slip": slip, "moment": 4e9 * 1e5 * slip / 2}

    faults = {"a": fault(1.2e-8, 0.09, 5e4), "b": fault(-4e6, 7e-11, 0), "c": fault(0.5, 0, 1e3)}
    progress = Progress(stream := StringIO())
    progress.results({"faults": faults, "wells": {"w": {"rate": 2, "pressure": 1e7, "volume": 3}}})
    progress.close()
    assert stream.getvalue().splitlines() == [
        "fault a: Coulomb stress up to 0 Pa, 50% at or past its strength, slip up to 0.09 m",
        "fault b: Coulomb stress up to -4e+06 Pa, 0% at or past its strength",
        "fault c: Coulomb stress up to 0.5 Pa, 1% at or past its strength",
        "well w: rate 2 m^3/s, pressure 1e+07 Pa, volume 3 m^3",
    ]
