"""The gallery's Euler equations."""


def test_the_vortex_converges_and_keeps_its_mass_and_energy(script):
    run = script("euler_dg")
    assert run.k + 1 - 0.1 < run.rate < run.k + 1.6
    assert run.drift < 1e-13
    assert run.last.info.factorisations == 0
