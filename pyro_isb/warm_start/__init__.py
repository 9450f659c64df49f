"""The warm start: samples of the states ("clouds") at the observed times, and bridges between."""
