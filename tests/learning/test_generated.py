"""Randomly drawn linear-Gaussian models against their exact answers."""

import generated
import pytest


@pytest.mark.parametrize("seed", range(4))
def test_every_method_agrees_with_the_closed_form_under_a_quiet_summary(seed):
    misses, complaints, _ = generated.judge(generated.Case.draw(seed))
    assert max(misses.values()) < 0.5, misses
    assert not complaints
